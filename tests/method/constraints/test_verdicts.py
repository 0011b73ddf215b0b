"""What a run says of a constrained problem is true, in any units."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from torch_ufgm import UFGM, constraints, nonsmooth, prox

from support.problems import said_by as solve

C = torch.tensor([3.0, 4.0], dtype=torch.float64)


def zeros(n, dtype=torch.float64):
    return torch.zeros(n, dtype=dtype, requires_grad=True)


def ball(x, radius):
    return (x - C).square().sum() + constraints.at_most(x.norm(), radius)


def test_a_far_feasible_set_is_not_infeasible():
    x = zeros(10)
    status, _ = solve(UFGM([x], rtol=1e-6), lambda: x @ x + constraints.equal(x.sum(), 1e4))
    assert status.outcome != "infeasible", status
    assert status.objective == pytest.approx(1e7, rel=1e-4)  # x = 1000


def test_rows_of_different_scales_are_not_infeasible():
    rng = np.random.default_rng(2)
    A, b = rng.normal(size=(10, 20)), rng.normal(size=10) - 1
    s, c, v, x = 10 ** rng.uniform(-3, 3, 10), rng.normal(size=20), cp.Variable(20), zeros(20)
    best = cp.Problem(cp.Minimize(cp.sum_squares(v - c)), [A @ v <= b]).solve("CLARABEL")
    A, b, c = map(torch.tensor, (s[:, None] * A, s * b, c))
    status, _ = solve(UFGM([x]), lambda: (x - c).square().sum() + constraints.at_most(A @ x, b))
    assert status.outcome != "infeasible", status
    assert status.objective == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_loose_bounds_do_not_switch_off_the_tight_one(dtype):
    x, upper = zeros(3, dtype), torch.tensor([1.0, 1e9, 1e9], dtype=dtype)
    optimizer = UFGM([x], rtol=1e-4, weight_decay=2.0)
    status, _ = solve(optimizer, lambda: (x - 4).square().sum() + constraints.at_most(x, upper))
    assert x.tolist() == pytest.approx([1, 2, 2], abs=0.1), status


def test_an_added_constraint_is_not_certified_while_violated():
    optimizer = UFGM([x := zeros(2)], weight_decay=2.0)
    solve(optimizer, lambda: (x - C).square().sum())
    status, said = solve(optimizer, lambda: ball(x, 1.0))
    assert x.norm().item() <= 1 + 1e-5, (str(status), status.violation, said)


def closure_of(optimizer, loss_function):
    def closure():
        optimizer.zero_grad()
        loss = loss_function()
        loss.backward()
        return loss

    return closure


@pytest.mark.filterwarnings("ignore:The closure's function has changed")
def test_a_loosened_cap_is_not_certified_at_the_old_answer():
    """A frontier loop. The best of 3a + 2b + c in [0, 1]^3 with a sum of at most 2 is 5."""
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    gain, optimizer = x.new_tensor([3, 2, 1]), UFGM([x], projection=prox.Box(0, 1))
    closure = closure_of(optimizer, lambda: -gain @ x + constraints.at_most(x.sum(), cap))
    for cap in (1.0, 2.0):  # noqa: B007
        status = optimizer.minimize(closure)
    assert status.objective == pytest.approx(-5, abs=1e-4), str(status)


def test_an_impossible_cap_on_daily_variance_is_not_certified_in_silence():
    """30 independent assets of 1.5% daily risk: no variance is below 0.015^2 / 30."""
    w = torch.full((30,), 1 / 30, requires_grad=True)
    mean, cap = torch.linspace(0, 1e-3, 30), 0.92 * 0.015**2 / 30
    optimizer = UFGM([w], projection=prox.Simplex())
    closure = closure_of(optimizer, lambda: -mean @ w + constraints.at_most(0.015**2 * w @ w, cap))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = optimizer.minimize(closure)
    assert caught or status.outcome != "certified", str(status)


def test_a_curved_equality_is_solved_or_named_as_the_trouble():
    """The least x + y on the circle x^2 + y^2 = 2 is -2. It is not infeasible."""
    v = torch.tensor([1.0, 0.5], requires_grad=True)
    optimizer = UFGM([v])
    closure = closure_of(optimizer, lambda: v.sum() + constraints.equal(v @ v, 2.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = optimizer.minimize(closure, max_evals=1000)
    named = any("affine" in str(warning.message) for warning in caught)
    assert status.outcome != "infeasible", str(status)
    assert named or status.objective == pytest.approx(-2, abs=1e-3)


def test_a_true_optimal_value_is_kept():
    optimizer = UFGM([x := zeros(10)], optimal_value=10.0)  # x = 1
    status, said = solve(optimizer, lambda: x @ x + constraints.equal(x.sum(), 10.0))
    assert "optimal_value" not in said
    assert status.outcome == "certified"


def test_the_multipliers_of_a_solved_linear_program():
    rng, v, x = np.random.default_rng(9), cp.Variable(20), zeros(20)
    A, low, c = rng.normal(size=(4, 20)), rng.normal(size=20) - 1, rng.normal(size=20)
    b, cap = A @ (low + 1), low.sum() + 21
    limits = [A @ v == b, v >= low, cp.sum(v) <= cap]
    best = cp.Problem(cp.Minimize(c @ v), limits).solve("CLARABEL")
    A, b, c, low = map(torch.tensor, (A, b, c, low))

    def loss():
        value = c @ x + constraints.equal(A @ x, b) + constraints.at_least(x, low)
        return value + constraints.at_most(x.sum(), cap)

    status, _ = solve(optimizer := UFGM([x]), loss)
    assert status.objective == pytest.approx(best, abs=1e-5)
    assert optimizer.multipliers[0].numpy() == pytest.approx(limits[0].dual_value, abs=0.02)


def test_an_unbounded_problem_with_an_equality_is_called_unbounded():
    rng, x = np.random.default_rng(0), zeros(20)
    A, b, c = (torch.tensor(rng.normal(size=size)) for size in ((5, 20), 5, 20))
    with pytest.raises(RuntimeError, match="unbounded"):
        print(solve(UFGM([x]), lambda: c @ x + constraints.equal(A @ x, b))[0])


def test_a_constraint_under_activation_checkpointing():
    optimizer = UFGM([x := zeros(2)], weight_decay=2.0)
    status, _ = solve(optimizer, lambda: checkpoint(ball, x, 1.0, use_reentrant=False))
    assert status.objective == pytest.approx((5 - 1) ** 2 + 1, abs=1e-4)


def test_gradients_averaged_over_chunks_beside_a_constraint():
    """It is solved, or the warning says to divide before backward."""
    rng, v, x = np.random.default_rng(0), cp.Variable(5), zeros(5)
    M = rng.normal(size=(40, 5)) + 0.5
    objective = cp.sum(cp.pos(1 - M @ v)) / 40 + cp.sum_squares(v) / 20
    best = cp.Problem(cp.Minimize(objective), [cp.sum(v) <= 0.5]).solve("CLARABEL")

    def closure():
        total = 0.0
        for chunk in torch.tensor(M).split(10):
            loss = nonsmooth.relu(1 - chunk @ x).mean() + constraints.at_most(x.sum(), 0.5)
            loss.backward()
            total += loss.item()
        x.grad /= 4
        return total / 4

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = UFGM([x], weight_decay=0.1).minimize(closure, 1000)
    advised = any("before backward" in str(warning.message) for warning in caught)
    assert advised or status.objective == pytest.approx(best, abs=1e-5), str(status)


@pytest.mark.parametrize("start", [[1.0, 4e5, 2.5e4], [2.0, 3e5, 2e4]])
def test_a_curve_fit_that_stops_on_a_slope_does_not_claim_its_target(start):
    """Exact data from b = (0.0056, 6181, 345), so the least loss is 0."""
    t = torch.linspace(50, 125, 16, dtype=torch.float64)
    seen = 0.0056 * torch.exp(6181 / (t + 345))
    b = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    status, _ = solve(
        UFGM([b], rtol=1e-6), lambda: (b[0] * (b[1] / (t + b[2])).exp() - seen).square().sum()
    )
    assert status.objective < 1 or "probably met" not in str(status), str(status)


@pytest.mark.parametrize("variables", [1e-4, 1e6])
@pytest.mark.parametrize("objective", [1e-6, 1e6])
@pytest.mark.parametrize("size", [8, 1100])
def test_units_do_not_matter(size, objective, variables):
    """The nearest point to c with each pair's sum at most 1, with rows of any scale."""
    torch.manual_seed(0)
    c, rows = torch.randn(size, 2).double() + 1, 10 ** (6 * torch.rand(size).double() - 3)
    excess = (c.sum(1) - 1).relu()
    x = torch.zeros_like(c, requires_grad=True)

    def loss():
        z = x / variables
        return objective * (z - c).pow(4).add((z - c) ** 2).sum() + constraints.at_most(
            rows * z.sum(1), rows
        )

    status, _ = solve(optimizer := UFGM([x], rtol=1e-4), loss, 700)
    best = objective * (excess**4 / 8 + excess**2 / 2).sum().item()
    assert status.objective == pytest.approx(best, rel=1e-4) and status.violation < 1e-2
    duals = optimizer.multipliers[0] * rows / objective
    torch.testing.assert_close(duals, excess**3 / 2 + excess, atol=0.05, rtol=0.05)


def test_a_constraint_that_the_projection_already_holds():
    optimizer = UFGM([x := zeros(2)], projection=prox.Simplex())
    status, said = solve(
        optimizer, lambda: (x - C / 4).pow(2).sum() + constraints.equal(x.sum(), 1)
    )
    assert status.outcome == "certified" and not said
    assert x.tolist() == pytest.approx([0.375, 0.625], abs=1e-3)


def test_infinite_bounds():
    optimizer, upper = UFGM([x := zeros(2)]), torch.tensor([1.0, torch.inf])
    solve(optimizer, lambda: (x - C).square().sum() + constraints.at_most(x, upper))
    assert x.tolist() == pytest.approx([1, 4], abs=1e-3)


def test_a_run_goes_on_once_an_impossible_constraint_is_loosened():
    optimizer = UFGM([x := zeros(2)], weight_decay=2.0)
    assert solve(optimizer, lambda: ball(x, -1.0))[0].outcome == "infeasible"
    assert solve(optimizer, lambda: ball(x, 1.0))[0].objective == pytest.approx(17, abs=1e-4)


@pytest.mark.parametrize("start", [1e-153, 1e-30])
def test_a_start_that_is_nearly_zero_says_nothing_of_the_units(start):
    x = torch.full((4,), start, dtype=torch.float64, requires_grad=True)

    def closure():
        loss = (x + 1).square().sum() + constraints.at_most((x - 2).square().sum(), 4.0)
        loss.backward()
        return loss

    assert UFGM([x]).minimize(closure).objective == pytest.approx(16.0, abs=1e-4)


@pytest.mark.parametrize("n", [20, 3000])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", ["box", "simplex", "balls"])
def test_a_narrow_conflict_is_found_early_at_any_size(kind, dtype, n):
    x, radius = zeros(n, dtype), 0.99 * n**0.5
    hook, rule = {
        "box": (prox.Box(-1, 1), lambda: constraints.at_least(x.sum(), 1.01 * n)),
        "simplex": (prox.Simplex(), lambda: constraints.at_most(x, 0.9 / n)),
        "balls": (None, lambda: sum(constraints.at_most((x + c).norm(), radius) for c in (1, -1))),
    }[kind]
    center = torch.linspace(-1, 1, n, dtype=dtype)
    status, _ = solve(UFGM([x], prox=hook), lambda: (x - center).square().mean() + rule())
    assert status.outcome == "infeasible" and status.evaluations < 600


def test_the_tangents_of_a_hollow_set_are_no_evidence():
    """Only x[0] can leave the ball, and it starts out the wrong way."""
    x = torch.full((200,), 0.1, dtype=torch.float64, requires_grad=True)
    center = torch.linspace(-1, 1, 200, dtype=torch.float64)

    def loss():
        caps = constraints.at_most(x, 1e-3) + constraints.at_most(x[1:].abs(), 0.1)
        return (x - center).square().mean() + constraints.at_least(x @ x, 8e4) + caps

    status, _ = solve(UFGM([x]), loss, 3000)
    assert status.outcome not in ("infeasible", "certified")


def test_a_bound_at_the_rounding_of_the_others_says_nothing_of_the_units():
    x, bounds = zeros(2), torch.tensor([-1e-14, 2.0], dtype=torch.float64)
    status, _ = solve(UFGM([x]), lambda: (x - C).square().sum() + constraints.at_most(x, bounds))
    assert status.objective == pytest.approx(13, abs=1e-4) and status.evaluations < 100
