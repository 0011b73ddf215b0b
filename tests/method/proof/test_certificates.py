"""A lower bound is found where one can be, and never exceeds the optimum."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.nn.functional import cross_entropy, normalize, one_hot

from torch_ufgm import UFGM, UFGMWarning, losses, prox
from torch_ufgm.method.proof import free

from support.problems import SVM, Counted, classification, parameter, solve, svm_optimum


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("memory", [0, 2, 5, "auto"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("source", ["ridge", "ridge with intercept", "box", "radius", "l1, radius"])
def test_lower_bound_never_exceeds_the_optimum(source, seed, memory, dtype):
    options, problem = {
        "ridge": ({}, {"intercept": False}),
        "ridge with intercept": ({}, {}),
        "box": ({"op": prox.Box(-0.5, 0.5)}, {"l2": 0.0, "bound": 0.5}),
        "radius": ({"op": None, "radius": 30}, {"l2": 0.0}),
        "l1, radius": ({"op": prox.L1(2.0), "radius": 5}, {"l1": 2.0, "l2": 0.0}),
    }[source]
    optimum, _ = svm_optimum(seed=seed, **problem)
    intercept = problem.get("intercept", True)
    svm = SVM(seed=seed, dtype=dtype, memory=memory, intercept=intercept, **options)
    for _ in range(70):
        assert (
            svm.steps(1).optimizer.status.lower_bound
            <= optimum + 1e-8 + 30 * torch.finfo(dtype).eps
        )
    if memory == "auto":
        assert svm.optimizer.status.gap < (1e-6 if dtype == torch.float64 else 1e-2)
    elif source != "box":
        assert svm.optimizer.status.gap < math.inf


def test_several_free_intercepts_are_certified():
    X, _ = classification()
    labels = np.argmax(X[:, :3] + np.random.default_rng(5).normal(size=(60, 3)), 1)
    W, b = cp.Variable((8, 3)), cp.Variable((1, 3))
    scores, own = X @ W + np.ones((60, 1)) @ b, np.eye(3)[labels]
    hinge = cp.sum(cp.max(scores + 1 - own, axis=1)) - cp.sum(cp.multiply(own, scores))
    optimum = solve(hinge + cp.sum_squares(W) / 2)
    W, b, X, labels = (
        parameter(np.zeros((8, 3))),
        parameter(np.zeros(3)),
        torch.tensor(X),
        torch.tensor(labels),
    )
    optimizer = UFGM([{"params": [W], "prox": prox.Ridge(1)}, {"params": [b]}])
    closure = Counted(lambda: losses.multiclass_hinge(X @ W + b, labels, reduction="sum"))
    status = optimizer.minimize(closure, 1000)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-8 <= optimum <= status.objective + 1e-8


def test_a_zero_ridge_weight_is_a_free_intercept():
    X, y = map(torch.tensor, classification())
    w = parameter(np.zeros(9))
    optimizer = UFGM([w], prox=prox.Ridge(1.0, weights=[1] * 8 + [0]))
    status = optimizer.minimize(Counted(lambda: losses.hinge(X @ w[:8] + w[8], y, reduction="sum")))
    assert status.outcome == "certified"
    assert status.objective == pytest.approx(svm_optimum()[0], abs=1e-6)


def test_optimal_value_certifies_and_a_wrong_one_is_dropped():
    optimum, _ = svm_optimum(l2=0.0)
    assert SVM(None, optimal_value=optimum).minimize().outcome == "certified"
    with pytest.warns(UFGMWarning, match="below optimal_value"):
        status = SVM(None, optimal_value=optimum + 5).minimize()
    assert status.lower_bound - 1e-8 <= optimum <= status.objective + 1e-8


def squared_hinge(scores, labels):
    return (1 - (2 * one_hot(labels) - 1) * scores).relu().square().sum()


def log_loss(scores, labels):
    return cross_entropy(scores, labels, reduction="sum")


def check_many_classes(classes, fit, dtype, **options):
    """A ridge model with a free intercept for each class is certified, below SciPy's value."""
    torch.manual_seed(0)
    labels = torch.arange(4 * classes) % classes
    X = normalize(torch.randn(classes, 8)[labels] + torch.randn(len(labels), 8))

    def loss(W, b):
        return fit(X.to(W) @ W + b, labels) + W.square().sum() / 2

    def value_and_gradient(flat):
        z = parameter(flat.reshape(9, classes))
        value = Counted(lambda: loss(z[:8], z[8]))()
        return value.item(), z.grad.flatten().numpy()

    W = parameter(np.zeros((8, classes)), dtype)
    b = parameter(np.zeros(classes), dtype)
    status = UFGM([W, b], rtol=1e-4, **options).minimize(Counted(lambda: loss(W, b)))
    start = torch.cat([W, b[None]]).detach().double().flatten().numpy()
    best = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", tol=1e-13).fun
    assert status.outcome == "certified"
    assert status.lower_bound <= best
    return status


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fit", [squared_hinge, log_loss])
@pytest.mark.parametrize(("classes", "memory"), [(150, "auto"), (30, 20)])
def test_more_intercepts_than_the_memory_has_rows_are_certified(classes, memory, fit, dtype):
    check_many_classes(classes, fit, dtype, memory=memory)


def test_300_intercepts_are_certified():
    check_many_classes(300, log_loss, torch.float32)


def test_probes_that_take_too_much_room_are_made_twice_for_the_same_bound(monkeypatch):
    kept = check_many_classes(30, squared_hinge, torch.float64, memory=20)
    monkeypatch.setattr(free, "MOST_KEPT_NUMBERS", 0)
    repeated = check_many_classes(30, squared_hinge, torch.float64, memory=20)
    assert repeated.evaluations == kept.evaluations + 31
    assert repeated.lower_bound == pytest.approx(kept.lower_bound, rel=1e-12)
