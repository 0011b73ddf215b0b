"""The semismooth Newton loop, its line search and its linear solve, against formulas and cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

from torch_ufgm.method.steps.newton import semismooth
from torch_ufgm.method.steps.newton.semismooth import inverse, line_search, minimise


class Recorded:
    """A function of the step length that records where it is evaluated."""

    def __init__(self, function):
        self.function = function
        self.trials = []

    def __call__(self, t):
        self.trials.append(t)
        return self.function(t)


@pytest.mark.parametrize("decrement", [1e-30, 1.0, 1e30])
def test_the_full_step_is_taken_at_once_on_the_quadratic_that_newton_assumed(decrement):
    rise = Recorded(lambda t: decrement * t)
    assert line_search(rise, decrement) == (1.0, True)
    assert rise.trials == [1.0]


@pytest.mark.parametrize("root", [0.3, 0.8, 1.5, 4.0])
def test_one_secant_step_finds_the_minimiser_of_another_quadratic(root):
    rise = Recorded(lambda t: 2.0 * t / root)
    assert line_search(rise, 2.0).found
    assert rise.trials == pytest.approx([1.0, root])


def test_a_distant_minimiser_is_approached_by_bounded_factors():
    rise = Recorded(lambda t: t / 200)
    assert line_search(rise, 1.0).found
    assert rise.trials == pytest.approx([1, 4, 16, 64, 200])


@pytest.mark.parametrize("stiffness", [1e3, 1e6, 1e12])
def test_the_root_behind_a_stiff_kink_takes_three_slopes(stiffness):
    kink = 0.1
    rise = Recorded(lambda t: t + stiffness * max(t - kink, 0.0))
    length = line_search(rise, 1.0)
    assert length.found
    assert length.t == pytest.approx((1 + stiffness * kink) / (1 + stiffness), rel=1e-12)
    assert len(rise.trials) == 3


@pytest.mark.parametrize("seed", range(20))
def test_the_length_is_near_the_root_of_a_piecewise_linear_slope(seed):
    rng = np.random.default_rng(seed)
    kinks = 10 ** rng.uniform(-3, 1, 30)
    widths = 10 ** rng.uniform(-4, 0, 30)
    heights = 10 ** rng.uniform(-3, 0.5, 30)

    def rise(t):
        return 0.01 * t + heights @ np.clip((t - kinks) / widths, 0, 1)

    def length_at(slope):
        return scipy.optimize.brentq(lambda t: rise(t) - 1 - slope, 0, 1e3)

    length = line_search(rise, 1.0)
    assert length.found
    assert length_at(-0.1) <= length.t <= length_at(0.1)


def test_a_slope_that_jumps_over_zero_is_bracketed_and_reported():
    rise = Recorded(lambda t: 2.0 if t > 0.37 else 0.0)
    length = line_search(rise, 1.0)
    assert not length.found
    assert length.t == pytest.approx(0.37)
    assert len(rise.trials) == semismooth.MAX_SLOPE_EVALUATIONS


def test_a_function_with_no_minimum_is_reported():
    assert not line_search(lambda t: 0.0, 1.0).found


def test_a_slope_that_is_nan_ends_the_search():
    rise = Recorded(lambda t: math.nan)
    line_search(rise, 1.0)
    assert rise.trials == [1.0]


class SmoothedDeviations:
    """``‖x‖² / 2 + ‖A x − b‖₁``, smoothed around the multipliers ``center``."""

    def __init__(self, seed, sigma):
        rng = np.random.default_rng(seed)
        self.A = rng.normal(size=(40, 6))
        self.b = rng.normal(size=40)
        self.sigma = sigma
        self.center = np.zeros(40)
        self.x = np.zeros(6)

    def multipliers(self, x):
        return np.clip(self.center + self.sigma * (self.A @ x - self.b), -1, 1)

    def gradient(self, x):
        return x + self.A.T @ self.multipliers(x)

    def linearise(self):
        active = self.A[np.abs(self.multipliers(self.x)) < 1]
        hessian = np.eye(6) + self.sigma * active.T @ active
        self.direction = -np.linalg.solve(hessian, self.gradient(self.x))
        return -self.gradient(self.x) @ self.direction

    def rise(self):
        start = self.gradient(self.x)
        return lambda t: (self.gradient(self.x + t * self.direction) - start) @ self.direction

    def move(self, t, decrement):
        self.x = self.x + t * self.direction
        return t

    def twice_proximal_term(self):
        return np.sum((self.multipliers(self.x) - self.center) ** 2) / self.sigma

    def rounding(self):
        return 1e-20


def minimiser_by_cvxpy(problem, loss):
    x = cp.Variable(6)
    objective = cp.sum_squares(x) / 2 + cp.sum(loss(problem.A @ x - problem.b))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


@pytest.mark.parametrize("sigma", [0.1, 10.0, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_round_minimises_hubers_loss(seed, sigma):
    problem = SmoothedDeviations(seed, sigma)
    problem.twice_proximal_term = lambda: 0.0  # so that only rounding ends the round
    assert minimise(problem, 100).steps < 100
    expected = minimiser_by_cvxpy(problem, lambda r: sigma / 2 * cp.huber(r, 1 / sigma))
    np.testing.assert_allclose(problem.x, expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_inexact_rounds_and_multiplier_updates_minimise_the_kinked_function(seed):
    problem = SmoothedDeviations(seed, sigma=1.0)
    for _ in range(15):
        result = minimise(problem, 50)
        assert result.steps < 50
        problem.center = problem.multipliers(problem.x)
        problem.sigma *= 2
    np.testing.assert_allclose(problem.x, minimiser_by_cvxpy(problem, cp.abs), atol=1e-6)


class Scripted:
    """A problem with given decrements and step lengths, and a proximal term of 1 / 2."""

    def __init__(self, decrements, length=1.0, rounding=0.0):
        self.decrements = iter(decrements)
        self.length = length
        self.rounding = lambda: rounding

    def linearise(self):
        self.decrement = next(self.decrements)
        return self.decrement

    def rise(self):
        return lambda t: t * self.decrement

    def move(self, t, decrement):
        return self.length

    def twice_proximal_term(self):
        return 1.0


@pytest.mark.parametrize(
    ("problem", "steps", "twice_proximal_term"),
    [
        pytest.param(Scripted([9, 3, 0.5, 0.005]), 3, 1.0, id="accurate after a full step"),
        pytest.param(Scripted([9, 3, 0.5, 0.005], length=0.5), 4, 1.0, id="after a short step"),
        pytest.param(Scripted([9] * 30), 20, 1.0, id="out of steps"),
        pytest.param(Scripted([9] * 30, rounding=10), 9, 1.0, id="below rounding"),
        pytest.param(Scripted([9], length=0.0), 1, 0.0, id="no step accepted"),
        pytest.param(Scripted([0.0]), 1, 0.0, id="stationary"),
        pytest.param(Scripted([math.nan]), 1, 0.0, id="not a number"),
    ],
)
def test_when_a_round_ends(problem, steps, twice_proximal_term):
    assert minimise(problem, 20) == (steps, twice_proximal_term)


def test_a_round_ends_when_its_line_search_fails():
    problem = Scripted([9] * 30)
    problem.rise = lambda: lambda t: 0.0
    assert minimise(problem, 20).steps == 1


def test_the_inverse_solves_a_definite_system_and_leaves_it_unchanged():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(9, 6))
    rhs = rng.normal(size=6)
    matrix = torch.tensor(root.T @ root)
    solution = inverse(matrix)(torch.tensor(rhs))
    np.testing.assert_allclose(solution, np.linalg.solve(root.T @ root, rhs))
    np.testing.assert_array_equal(matrix, root.T @ root)


def test_the_inverse_of_a_singular_matrix_solves_a_consistent_system():
    matrix = torch.ones(3, 3, dtype=torch.float64)
    rhs = torch.full((3,), 2.0, dtype=torch.float64)
    np.testing.assert_allclose(matrix @ inverse(matrix.clone())(rhs), rhs)
