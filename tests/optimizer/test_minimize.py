"""``minimize`` in the default mode: its outcomes, its budget and its status."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, Outcome, UFGMWarning, prox

from support.problems import SVM, Counted, classification, parameter, said_by, svm_optimum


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


def test_without_a_proof_the_run_stalls_at_the_optimum():
    svm = SVM(None, memory=8, smoothing=False)
    svm.closure = Counted(lambda: svm.loss() + svm.w.square().sum() / 2)
    status = svm.minimize(2000)
    assert (status.outcome, status.gap, status.lower_bound) == ("stalled", math.inf, -math.inf)
    assert status.objective == pytest.approx(svm_optimum()[0], abs=1e-6)


@pytest.mark.parametrize("op", [prox.Ridge(1.0), prox.L1(1.0), None])
def test_float32_ends_at_its_precision_limit(op):
    svm = SVM(op, dtype=torch.float32, eps=1e-12)
    status, said = said_by(svm.optimizer, svm.loss, 600)
    assert status.outcome == "precision_limit"
    assert said == ("" if status.converged else f"UFGM ended precision_limit: {status}")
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


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("options", [{}, {"memory": 0}, {"memory": 0, "restart": False}])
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
        for _ in range(250):
            optimizer.step(closure)
    assert 0 < optimizer.status.L < math.inf
    assert loss(x).item() == pytest.approx(3 * start, abs=1e-6)
