"""A checkpoint in the first version of the format loads, and its run goes on."""

import pytest
import torch

from support.paths import FIXTURES
from support.problems import SVM, svm_optimum


def test_the_version_1_fixture_loads():
    """Saved from ``SVM(memory=12, radius=20).steps(8)``. Never regenerate it."""
    saved = torch.load(FIXTURES / "checkpoint_v1.pt")
    svm = SVM()
    svm.w.data, svm.b.data = saved["w"], saved["b"]
    svm.optimizer.load_state_dict(saved["optimizer"])
    loaded = svm.optimizer.status
    assert (loaded.iteration, loaded.objective) == (8, saved["objective"])
    assert svm.steps(1).optimizer.status.lower_bound >= loaded.lower_bound > 0  # not started anew
    assert svm.minimize().objective == pytest.approx(svm_optimum()[0], abs=1e-6)
