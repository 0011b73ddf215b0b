"""On a simulated accelerator, little crosses to the host and the host seldom waits."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
def test_on_a_simulated_second_device():
    script = Path(__file__).with_name("simulated_device.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    for name, traffic in json.loads(done.stdout).items():
        assert traffic["largest"] <= 128**2, name  # a matrix of cuts; there are 20,000 parameters
        assert traffic["syncs"] <= (0 if name.startswith("stochastic") else 6), name
        if name.startswith(("ridge", "no prox")):
            assert traffic["syncs"] <= 2, name
            assert traffic["largest"] < 2000, name
