"""``full_batch_closure`` gives the exact loss over a loader, one batch at a time."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_ufgm import UFGM, full_batch_closure, losses, prox

from support.problems import SVM, parameter, svm_optimum


def assert_certifies(status, optimum):
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-8 <= optimum <= status.objective + 1e-8


@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_full_batch_closure_is_exact(reduction):
    svm = SVM(prox.Ridge(1.0 if reduction == "sum" else 1 / 60), eps=1e-8)
    loader = DataLoader(TensorDataset(svm.X, svm.y), batch_size=25, shuffle=True)

    def batch_loss(batch):
        return losses.hinge(batch[0] @ svm.w + svm.b, batch[1], reduction=reduction)

    svm.closure = full_batch_closure(svm.optimizer, loader, batch_loss, reduction=reduction)
    assert_certifies(svm.minimize(), svm_optimum()[0] / (1 if reduction == "sum" else 60))


def test_full_batch_closure_holds_one_graph_at_a_time():
    x, seen = parameter([1.0]), []

    def batch_loss(batch):
        seen.append(0.0 if x.grad is None else x.grad.item())
        return (x * batch).sum()

    full_batch_closure(UFGM([x]), [torch.ones(2)] * 3, batch_loss, reduction="sum")()
    np.testing.assert_array_equal(seen, [0, 2, 4])


def test_full_batch_closure_refuses_inexact_loaders():
    optimizer = UFGM([parameter([1.0])])
    with pytest.raises(ValueError, match="drop_last"):
        full_batch_closure(optimizer, DataLoader(range(5), 2, drop_last=True), sum)
    with pytest.raises(TypeError, match="one-shot"):
        full_batch_closure(optimizer, iter([]), sum)
