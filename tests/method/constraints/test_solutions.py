"""Constraints in the closure: optima and multipliers against cvxpy, and what cannot work."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, TensorBoardMonitor, UFGMWarning, constraints, losses, nonsmooth, prox

from support.logs import read
from support.problems import Counted, classification, parameter, said_by, solve

rng = np.random.default_rng(0)
A, b, C = rng.normal(size=(30, 10)), 3 * rng.normal(size=30), rng.normal(size=(4, 10))
# In torch, with the matrix C; and in cvxpy.
RULES = {
    "linear": (lambda x, C: constraints.at_most(C @ x, -0.5), lambda x: [C @ x <= -0.5]),
    "equal": (lambda x, C: constraints.equal(C @ x, 1.0), lambda x: [C @ x == 1]),
    "quadratic": (
        lambda x, C: constraints.at_most(x @ x, 0.1),
        lambda x: [cp.sum_squares(x) <= 0.1],
    ),
    "unnamed kink": (
        lambda x, C: constraints.at_most(x.abs().sum(), 0.8),
        lambda x: [cp.norm1(x) <= 0.8],
    ),
    "named kink": (
        lambda x, C: constraints.at_most(nonsmooth.max(C @ x), -0.5),
        lambda x: [cp.max(C @ x) <= -0.5],
    ),
    "slack": (lambda x, C: constraints.at_least(x, -50), lambda x: [x >= -50]),
    "budget": (
        lambda x, C: constraints.at_least(x, 0) + constraints.at_most(x.sum(), 0.5),
        lambda x: [x >= 0, cp.sum(x) <= 0.5],
    ),
}


class Fit:
    def __init__(self, name, scale=1.0, dtype=torch.float64, **options):
        self.x, self.name, self.scale = parameter(np.zeros(10), dtype), name, scale
        self.A, self.b, self.C = (torch.tensor(a, dtype=dtype) for a in (A, b, C))
        self.optimizer = UFGM([self.x], prox=prox.Ridge(scale), **{"eps": 1e-7 * scale, **options})

    def loss(self):
        fit = self.scale * (self.A @ self.x - self.b).square().sum()
        return fit + RULES[self.name][0](self.x, self.C)


def reference(name):
    x = cp.Variable(10)
    limits = RULES[name][1](x)
    return solve(cp.sum_squares(A @ x - b) + cp.sum_squares(x) / 2, limits), limits


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("smoothing", [True, False])
@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
def test_the_optimum_and_the_multipliers(name, smoothing, scale):
    fit, (optimum, limits) = Fit(name, scale, smoothing=smoothing), reference(name)
    status = fit.optimizer.minimize(Counted(fit.loss), 600)
    assert status.outcome == "certified" and status.violation <= 1e-6
    assert status.lower_bound / scale <= optimum + 1e-7
    assert status.objective / scale == pytest.approx(optimum, abs=3e-7)
    with torch.no_grad():
        assert status.objective == pytest.approx(
            (fit.loss() + scale * fit.x @ fit.x / 2).item(), rel=1e-12
        )
    for ours, limit in zip(fit.optimizer.multipliers, limits, strict=True):
        np.testing.assert_allclose(
            ours.squeeze() / scale, np.squeeze(limit.dual_value), rtol=1e-2, atol=0.05
        )


def test_a_loose_target_still_meets_max_violation():
    fit = Fit("equal", eps=1.0, max_violation=1e-9)
    status = fit.optimizer.minimize(Counted(fit.loss), 600)
    assert status.outcome == "certified"
    assert (fit.C @ fit.x - 1).abs().max().item() == status.violation <= 1e-9


def test_float32():
    fit = Fit("linear", dtype=torch.float32, eps=1e-2, max_violation=1e-4)
    status = fit.optimizer.minimize(Counted(fit.loss), 600)
    assert status.outcome == "certified"
    assert status.lower_bound <= reference("linear")[0] <= status.objective + 1e-2


def test_with_no_memory_the_price_alone_holds_the_constraints():
    fit = Fit("linear", memory=0)
    status, _ = said_by(fit.optimizer, fit.loss, 2000)
    assert status.lower_bound <= reference("linear")[0] and status.violation < 1e-2
    with pytest.raises(RuntimeError, match="memory is 0"):
        _ = fit.optimizer.multipliers


@pytest.mark.parametrize("smoothing", [True, False])
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_linear_program_that_only_its_constraints_bound(smoothing, unit):
    x = parameter([0.0, 0.0])

    def loss():
        return (
            -x @ x.new_tensor([1.0, 2.0])
            + constraints.at_least(x, 0)
            + constraints.at_most(unit * x.sum(), unit * 1e3)
        )

    optimizer = UFGM([x], smoothing=smoothing, eps=1e-4, max_violation=1e-9)
    assert optimizer.minimize(Counted(loss), 1000).objective == pytest.approx(-2e3, abs=1e-4)


def test_a_matrix_inequality():
    W = rng.normal(size=(8, 8))
    W, y = W + W.T, cp.Variable(8)
    optimum = solve(cp.sum_squares(y) / 2, [cp.diag(y) << W])
    W, y = torch.tensor(W), parameter(np.zeros(8))
    closure = Counted(lambda: constraints.at_most(losses.largest_eigenvalue(y.diag() - W), 0))
    status = UFGM([y], eps=1e-5, prox=prox.Ridge(1.0)).minimize(closure, 600)
    assert status.outcome == "certified" and status.objective == pytest.approx(optimum, abs=2e-5)


@pytest.mark.parametrize("options", [{}, {"smoothing": False}, {"memory": 0}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("rule", "hook"),
    [
        (lambda x: constraints.at_least(x.sum(), 1) + constraints.at_most(x, 0), prox.Ridge(1.0)),
        (lambda x: constraints.at_most(x @ x, -1), None),
        (lambda x: constraints.equal(x.sum(), 2), prox.Simplex()),
    ],
)
def test_constraints_that_cannot_be_met_are_reported(rule, hook, dtype, options):
    x = parameter([0.3, 0.2, 0.5], dtype)
    with pytest.warns(UFGMWarning, match="cannot be met"):
        status = UFGM([x], prox=hook, **options).minimize(Counted(lambda: x[0] + rule(x)), 3000)
    assert status.outcome == "infeasible" and status.violation > 0.2


def test_rounding_is_not_taken_for_infeasibility():
    fit = Fit("equal", dtype=torch.float32, eps=1e-2, max_violation=1e-12)
    status, said = said_by(fit.optimizer, fit.loss)
    assert status.violation < 1e-5 and status.outcome in ("precision_limit", "certified")
    assert "cannot be met" not in said


def test_a_constraint_that_would_be_ignored_is_an_error():
    x = parameter([1.0])
    with pytest.raises(RuntimeError, match="only inside the closure of a UFGM"):
        torch.optim.SGD([x]).step(Counted(lambda: x.sum() + constraints.at_least(x, 0)))
    for left_out in (lambda zero: 0, lambda zero: zero.detach(), lambda zero: 0 * zero):
        with pytest.raises(RuntimeError, match="left out of the loss"):
            UFGM([x]).step(Counted(lambda f=left_out: x @ x + f(constraints.at_least(x, 0))))
    with pytest.raises(ValueError, match="does not depend"):
        UFGM([x]).step(Counted(lambda: x @ x + constraints.at_least(x.detach(), 0)))
    with pytest.raises(ValueError, match="broadcast"):
        constraints.equal(torch.ones(3, 1), torch.ones(3))
    with torch.no_grad():
        assert constraints.at_least(x, 5) == 0


def test_a_compiled_closure():
    fit = Fit("budget")
    status = fit.optimizer.minimize(Counted(torch.compile(fit.loss, backend="aot_eager")), 600)
    assert status.objective == pytest.approx(reference("budget")[0], abs=3e-7)


@pytest.mark.parametrize("smoothing", [True, False])
def test_a_constrained_run_resumes_bit_for_bit(smoothing):
    plain, hopping = Fit("budget", smoothing=smoothing), Fit("budget", smoothing=smoothing)
    for _ in range(30):
        hopping = copy.deepcopy(hopping)
        for fit in (plain, hopping):
            fit.optimizer.step(Counted(fit.loss))
        assert torch.equal(hopping.x, plain.x)
    hopping = copy.deepcopy(hopping)
    assert all(map(torch.equal, hopping.optimizer.multipliers, plain.optimizer.multipliers))


def test_tensorboard_shows_the_violation(tmp_path):
    fit = Fit("equal")
    with TensorBoardMonitor(fit.optimizer, tmp_path):
        status = fit.optimizer.minimize(Counted(fit.loss))
    assert read(tmp_path)["ufgm/violation"][-1].value == pytest.approx(status.violation)


def test_many_constraints_beside_many_kinks():
    """Too many of both for the cuts, and on scales far apart."""
    torch.manual_seed(0)
    X = torch.randn(400, 60, dtype=torch.float64)
    y = (X[:, :3] + torch.randn(400, 3)).sign()
    W = torch.zeros(60, 3, dtype=torch.float64, requires_grad=True)
    closure = Counted(lambda: losses.hinge(X @ W, y) + constraints.at_most(X @ W, 1.5))
    status = UFGM([W], eps=1e-7, prox=prox.Ridge(0.05)).minimize(closure, 800)
    V = cp.Variable((60, 3))
    scores = X.numpy() @ V
    risk = cp.sum(cp.pos(1 - cp.multiply(y.numpy(), scores))) / y.numel()
    problem = cp.Problem(cp.Minimize(risk + 0.025 * cp.sum_squares(V)), [scores <= 1.5])
    assert status.outcome == "certified"
    assert status.objective == pytest.approx(problem.solve(cp.CLARABEL), abs=3e-7)


@pytest.mark.parametrize("seed", range(3))
def test_cuts_alone_certify_constraints_beside_a_free_intercept(seed):
    """The bound needs a mix of cuts with no slope on the intercept."""
    X, y = classification(seed, rows=120, columns=12)
    v, c = cp.Variable(12), cp.Variable()
    objective = cp.sum_squares(X @ v + c - y) / 120 + 0.025 * cp.sum_squares(v)
    best = solve(objective, [cp.sum(v) == 1, v <= 0.3])
    X, y, w, b = torch.tensor(X), torch.tensor(y), parameter(np.zeros(12)), parameter(0.0)

    def loss():
        limits = constraints.equal(w.sum(), 1.0) + constraints.at_most(w.max(), 0.3)
        return (X @ w + b - y).square().mean() + limits

    groups = [{"params": [w], "prox": prox.Ridge(0.05)}, {"params": [b]}]
    optimizer = UFGM(groups, 1e-4, smoothing=False, max_violation=1e-4)
    status = optimizer.minimize(Counted(loss), 200)
    assert status.outcome == "certified"
    assert status.lower_bound <= best + 1e-9
    assert status.objective == pytest.approx(best, abs=2e-4)
