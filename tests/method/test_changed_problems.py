"""Cuts hold for one convex F. What happens when the problem is something else."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_ufgm import UFGM, UFGMWarning, prox

from support.problems import SVM, Counted, classification, svm_optimum


def assert_certifies(status, optimum):
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-8 <= optimum <= status.objective + 1e-8


def test_edited_parameters_are_the_new_start():
    svm, fresh = SVM(), SVM()
    svm.minimize()
    for problem in (svm, fresh):
        problem.w.data.fill_(3.0)
        problem.b.data.zero_()
        problem.steps(2)
    assert torch.equal(svm.point(), fresh.point())
    assert svm.optimizer.status.outcome == "running"
    assert_certifies(svm.minimize(), svm_optimum()[0])


def test_a_regularisation_path():
    svm = SVM()
    for lam in (10.0, 1.0, 0.1, 5.0):
        svm.optimizer.param_groups[0]["prox"] = prox.Ridge(lam)
        assert_certifies(svm.minimize(), svm_optimum(l2=lam)[0])
    assert svm.optimizer.status.evaluations == svm.closure.calls


def test_an_equal_hook_is_no_change():
    svm = SVM()
    for _ in range(10):
        svm.optimizer.param_groups[0]["prox"] = prox.Ridge(1.0)
        svm.steps(1)
    assert torch.equal(svm.point(), SVM().steps(10).point())


def test_an_own_hook_that_changes_in_place_is_noticed():
    lam = [10.0]
    op = prox.Custom(
        lambda z, step: z / (1 + step * lam[0]),
        lambda x: lam[0] / 2 * x.square().sum(),
        strong_convexity=1.0,
    )
    svm = SVM(op)
    assert_certifies(svm.minimize(), svm_optimum(l2=10.0)[0])
    lam[0] = 1.0
    assert_certifies(svm.minimize(), svm_optimum()[0])


def test_a_new_group_drops_the_claims_about_the_old_problem():
    svm = SVM(intercept=False)
    svm.optimizer = UFGM([svm.w], prox=prox.Ridge(1), optimal_value=svm_optimum(intercept=False)[0])
    assert svm.minimize().outcome == "certified"
    svm.optimizer.add_param_group({"params": [svm.b.requires_grad_()], "prox": None})
    with pytest.warns(UFGMWarning, match="optimal_value and radius were dropped"):
        assert_certifies(svm.minimize(), svm_optimum()[0])


def test_unfreezing_and_a_new_dtype_are_noticed():
    svm = SVM(intercept=False, dtype=torch.float32).steps(5)
    svm.b.requires_grad_()
    for tensor in (svm.w, svm.b):
        tensor.data = tensor.data.double()
    svm.X, svm.y = map(torch.tensor, classification())
    assert_certifies(svm.minimize(), svm_optimum()[0])


@pytest.mark.parametrize("steps", [1, 2, 5, 12, 20, 60])
@pytest.mark.parametrize("factor", [0.5, 0.9999, 1.0001, 2.0])
def test_a_changed_closure_gets_no_stale_certificate(steps, factor):
    svm = SVM().steps(steps)
    svm.closure = Counted(lambda: factor * svm.loss())
    optimum = factor * svm_optimum(l2=1 / factor)[0]
    with pytest.warns(UFGMWarning) as caught:
        while svm.steps(1).optimizer.status.outcome == "running":
            pass
    assert [str(w.message)[:34] for w in caught] == ["The closure's function has changed"]
    assert_certifies(svm.optimizer.status, optimum)


def test_warm_restart_is_silent_and_takes_new_options():
    svm = SVM(eps=1e-2)
    first = svm.minimize()
    svm.closure = Counted(lambda: 2 * svm.loss())
    svm.optimizer.warm_restart(eps=1e-8)
    assert svm.optimizer.status.gap == math.inf
    status = svm.minimize()
    assert_certifies(status, 2 * svm_optimum(l2=0.5)[0])
    assert status.gap <= 1e-8
    assert status.evaluations == first.evaluations + svm.closure.calls
    with pytest.raises(TypeError, match="lr"):
        svm.optimizer.warm_restart(lr=1)


def rings():
    torch.manual_seed(0)
    X = torch.randn(400, 2)
    return X, (X.norm(dim=1) > 1.2).long()


@pytest.mark.parametrize(
    "extra", [torch.nn.Identity(), torch.nn.BatchNorm1d(16), torch.nn.Dropout(0.1)]
)
@pytest.mark.parametrize("batch", [None, 50])
def test_a_network_trains_with_no_certificate(extra, batch):
    X, y = rings()
    model = torch.nn.Sequential(
        torch.nn.Linear(2, 16), extra, torch.nn.Tanh(), torch.nn.Linear(16, 2)
    )
    optimizer = UFGM(model.parameters(), prox=prox.Ridge(1e-5))
    accuracies = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(250):
            rows = torch.randint(400, (batch,)) if batch else slice(None)
            optimizer.step(Counted(lambda rows=rows: cross_entropy(model(X[rows]), y[rows])))
            assert optimizer.status.outcome != "certified"
            accuracies.append((model(X).argmax(1) == y).float().mean().item())
    assert len(caught) == len({str(w.message) for w in caught}) <= 2
    function_changes = batch or isinstance(extra, torch.nn.Dropout)
    assert bool(caught) == bool(function_changes)  # nonconvexity alone is no cause for a warning
    assert optimizer.status.gap == math.inf
    assert np.median(accuracies[-50:]) > 0.85  # a linear model gets about half


@pytest.mark.parametrize("memory", ["auto", 0])
def test_one_lucky_batch_does_not_freeze_the_run(memory):
    svm = SVM(memory=memory)
    with pytest.warns(UFGMWarning, match="has changed"):
        for _ in range(3):
            svm.optimizer.step(Counted(lambda: 1e-3 * svm.loss()))
        svm.steps(150)
    assert svm.optimizer.status.objective == pytest.approx(svm_optimum()[0], rel=2e-2)
