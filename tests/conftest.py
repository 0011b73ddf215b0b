import json
import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # the problems are small, and the tests run side by side


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("TORCH_UFGM_DATA")):
        pytest.skip("TORCH_UFGM_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def optima(data):
    return json.loads((data / "optima.json").read_text())
