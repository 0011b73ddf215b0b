"""The default mode, its hooks and its certificates."""

import dataclasses
import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import SVM, Counted, classification, parameter, solve, svm_optimum

from torch_ufgm import UFGM, Outcome, UFGMWarning, losses, prox


@pytest.mark.parametrize("intercept", [False, True])
def test_svm_is_certified(intercept, device):
    svm = SVM(intercept=intercept, device=device, eps=1e-8)
    status = svm.minimize(300)
    optimum, w = svm_optimum(intercept=intercept)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-9 <= optimum <= status.objective + 1e-9
    assert status.gap == status.objective - status.lower_bound <= 1e-8
    assert status.evaluations == svm.closure.calls
    assert status.objective == pytest.approx((svm.loss() + svm.w.square().sum() / 2).item())
    np.testing.assert_allclose(svm.w.detach().cpu(), w, atol=1e-3)


def test_status_is_immutable_and_reads_as_a_sentence():
    svm = SVM()
    assert (svm.optimizer.status.gap, svm.optimizer.status.outcome) == (math.inf, Outcome.RUNNING)
    status = svm.minimize()
    assert str(status).startswith(f"certified success after {status.iteration} iterations")
    with pytest.raises(dataclasses.FrozenInstanceError):
        status.gap = 0


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e4), (1, -1e4), (1, -60)])
def test_scale_and_shift_change_the_work_little(scale, shift):
    plain, changed = SVM(eps=1e-6), SVM(prox.Ridge(scale), eps=1e-6 * scale)
    changed.closure = Counted(lambda: scale * changed.loss() + shift)
    status = changed.minimize()
    assert status.outcome == "certified"
    assert status.evaluations <= 1.3 * plain.minimize().evaluations
    assert (status.objective - shift) / scale == pytest.approx(svm_optimum()[0], abs=2e-6)


@pytest.mark.parametrize(("seed", "dtype"), [(0, torch.float64), (1, torch.float32)])
@pytest.mark.parametrize("memory", [0, 5, "auto"])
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
    for step in range(300):
        if step >= 70 and (svm.optimizer.status.gap < math.inf or source == "box"):
            break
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


def test_without_a_proof_the_run_stalls_at_the_optimum():
    svm = SVM(None, memory=8, smoothing=False)
    svm.closure = Counted(lambda: svm.loss() + svm.w.square().sum() / 2)
    status = svm.minimize(2000)
    assert (status.outcome, status.gap, status.lower_bound) == ("stalled", math.inf, -math.inf)
    assert status.objective == pytest.approx(svm_optimum()[0], abs=1e-6)


@pytest.mark.parametrize("op", [prox.Ridge(1.0), prox.L1(1.0), None])
def test_float32_ends_at_its_precision_limit(op):
    svm = SVM(op, dtype=torch.float32, eps=1e-12)
    assert svm.minimize(600).outcome == "precision_limit"
    assert svm.w.dtype == svm.optimizer.step(svm.closure).dtype == torch.float32


@pytest.mark.parametrize("op", [prox.Ridge(1.0), prox.L1(1.0)])
@pytest.mark.parametrize("budget", [1, 2, 3, 7, 20, 33])
def test_the_budget_is_never_overrun_and_the_run_goes_on(op, budget):
    svm = SVM(op)
    with pytest.warns(UFGMWarning, match="budget .* objective"):
        status = svm.minimize(budget)
    assert status.outcome == "budget"
    assert svm.closure.calls <= budget
    assert status.objective == pytest.approx((svm.loss() + op(svm.w)).item())
    assert svm.minimize().outcome in ("certified", "stalled")


@pytest.mark.parametrize(("memory", "eps"), [("auto", 1e-6), ("auto", 1e-2), (0, 1e-2), (4, 1e-2)])
def test_l1_ends_with_exact_zeros(memory, eps):
    svm, (optimum, w) = SVM(prox.L1(6.0), memory=memory, eps=eps), svm_optimum(l1=6.0, l2=0.0)
    assert svm.minimize(10_000).objective == pytest.approx(optimum, abs=3 * eps)
    assert (abs(w) < 1e-7).sum() >= 3
    np.testing.assert_array_equal(svm.w == 0, abs(w) < 1e-7)


@pytest.mark.parametrize("memory", [0, "auto"])
@pytest.mark.parametrize("box", [prox.Box(-0.3, 0.3), lambda z: z.clamp_(-0.3, 0.3)])
def test_every_call_is_feasible_even_from_an_infeasible_start(box, memory):
    svm = SVM(projection=box, memory=memory)
    svm.w.data.fill_(5.0)

    def loss():
        assert svm.w.abs().max() <= 0.3
        return svm.loss()

    svm.closure = Counted(loss)
    assert svm.steps(200).optimizer.status.objective == pytest.approx(
        svm_optimum(bound=0.3)[0], 1e-3
    )


def soft(z, step):
    return z.sign() * (z.abs() - 2 * step).clamp_min(0)


class OwnL1:
    prox = staticmethod(soft)

    def __call__(self, x):
        return 2 * x.abs().sum()


def test_an_own_operator_is_as_fast_as_the_built_in():
    status = SVM(OwnL1()).minimize()
    assert status.objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0)[0], abs=1e-6)
    assert status.evaluations <= SVM(prox.L1(2.0)).minimize().evaluations + 60  # it has no proof


@pytest.mark.parametrize(("memory", "accuracy"), [("auto", 1e-6), (0, 3e-2)])
def test_a_bare_prox_converges_with_one_warning(memory, accuracy):
    svm = SVM(soft, memory=memory, eps=accuracy)
    with pytest.warns(UFGMWarning, match="no value.*prox.Custom") as caught:
        status = svm.minimize(10_000)
    assert len(caught) == 1
    assert (status.outcome, status.gap) == ("stalled", math.inf)
    objective = (svm.loss() + 2 * svm.w.abs().sum()).item()
    assert objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0)[0], abs=accuracy)


def test_an_indicator_that_rounding_makes_infinite_still_converges():
    ball = prox.Custom(
        lambda z, step: z / z.norm().clamp_min(1), lambda x: 0.0 if x.norm() < 1 else math.inf
    )
    svm, reference = SVM(ball), SVM(prox.L2Ball(1.0))
    with pytest.warns(UFGMWarning, match="no value"):
        svm.minimize()
    assert svm.loss().item() == pytest.approx(reference.minimize().objective, abs=1e-5)


def test_a_value_that_contradicts_its_prox_is_refused():
    with pytest.raises(ValueError, match="different functions"):
        SVM(prox.Custom(soft, lambda x: x.abs().sum())).steps(1)


def test_both_keys_give_the_prox_of_the_sum_or_an_error():
    status = SVM(prox.L1(2.0), projection=prox.Box(-0.5, 0.5)).minimize()
    assert status.outcome == "certified"
    assert status.objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0, bound=0.5)[0], abs=1e-6)
    for domain in (prox.L2Ball(), prox.Simplex(), lambda z: z.clamp_min(0)):
        with pytest.raises(ValueError, match="not one followed by the other"):
            SVM(prox.L1(2.0), projection=domain)


def test_a_smooth_problem_is_fast():
    X, y = map(torch.tensor, classification(rows=200, columns=30))
    w = parameter(np.zeros(30))
    closure = Counted(lambda: torch.nn.functional.softplus(-y * (X @ w)).sum())
    assert UFGM([w], prox=prox.Ridge(1.0)).minimize(closure, 120).outcome == "certified"


def test_progress_bar_and_step_hooks(capsys):
    svm, seen = SVM(), []
    svm.optimizer.register_step_post_hook(lambda *_: seen.append(1))
    status = svm.optimizer.minimize(svm.closure, progress=True)
    assert "gap=" in capsys.readouterr().err
    assert len(seen) == status.iteration


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, torch.float64),
        ({}, torch.float32),
        ({"memory": 0}, torch.float32),
        ({"memory": 0, "restart": False}, torch.float64),
    ],
)
@pytest.mark.parametrize(
    ("loss", "start", "op"),
    [
        (lambda x: x.sum(), 0.0, prox.Box(0, 1)),
        (lambda x: x.sum(), 1 / 3, prox.Simplex()),
        (lambda x: 0 * x.sum(), 0.0, None),
        (lambda x: x.square().sum(), 0.0, prox.Ridge(1.0)),
        (lambda x: x.abs().sum(), 0.0, None),
    ],
)
def test_a_start_at_the_optimum_stays_finite(loss, start, op, options, dtype):
    x = parameter([start] * 3, dtype)
    optimizer, closure = UFGM([x], prox=op, **options), Counted(lambda: loss(x))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert optimizer.minimize(closure, 1000).outcome != "budget"
        for _ in range(160 if dtype == torch.float32 else 20):  # halving L would underflow float32
            optimizer.step(closure)
    assert 0 < optimizer.status.L < math.inf
    assert loss(x).item() == pytest.approx(3 * start, abs=1e-6)
