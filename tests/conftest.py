import gc
import json
import os
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_limits

# The problems are small, and the tests and their subprocesses run side by side.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ["TORCHINDUCTOR_VEC_ISA_OK"] = "1"  # spares the compiler its slow trial builds
threadpool_limits(1)
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # the libraries' millions of objects would slow down every collection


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
