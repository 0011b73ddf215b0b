"""The quadratic program on the simplex, against cvxpy and against formulas."""

import cvxpy as cp
import numpy as np
import pytest

from torch_ufgm.method.steps.paper.simplex_qp import simplex_qp

from support.problems import solve

TOLERANCE = 1e-9
NOISE = 4 * np.finfo(float).eps


def vertex(size, index=0):
    return np.eye(size)[index]


def uniform(size):
    return np.full(size, 1 / size)


every_start = pytest.mark.parametrize("start", [vertex, uniform])


def value(H, b, w):
    return w @ H @ w / 2 - b @ w


def solved(H, b, start, tolerance=TOLERANCE, noise=NOISE):
    w = simplex_qp(H, b, start, tolerance, noise)
    assert w.min() >= 0
    assert w.sum() == pytest.approx(1, abs=1e-12)
    return w


def minimum_by_cvxpy(G, b):
    """For H = G Gᵀ."""
    w = cp.Variable(len(b), nonneg=True)
    objective = cp.sum_squares(G.T @ w) / 2 - b @ w
    solve(objective, [cp.sum(w) == 1])
    return objective.value


def projection_on_simplex(b):
    descending = np.sort(b)[::-1]
    thresholds = (descending.cumsum() - 1) / np.arange(1, len(b) + 1)
    return np.maximum(b - thresholds.max(), 0)


@every_start
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("size", "rank"), [(2, 2), (8, 8), (8, 1), (12, 3), (40, 5), (40, 60)])
def test_the_minimum_is_that_of_cvxpy_at_any_rank(size, rank, seed, start):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(size, rank))
    b = 0.3 * rng.normal(size=size)
    H = G @ G.T
    w = solved(H, b, start(size))
    assert value(H, b, w) == pytest.approx(minimum_by_cvxpy(G, b), abs=1e-6)
    descent = b - H @ w
    assert descent.max() - w @ descent <= TOLERANCE


@every_start
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_identity_gives_the_projection_at_any_scale(scale, start):
    b = 0.4 * np.random.default_rng(0).normal(size=15)
    w = solved(scale * np.eye(15), scale * b, start(15), scale * TOLERANCE)
    expected = projection_on_simplex(b)
    np.testing.assert_allclose(w, expected, atol=1e-8)
    np.testing.assert_array_equal(w == 0, expected == 0)


@every_start
def test_a_linear_objective_gives_the_best_vertex(start):
    b = np.array([0.1, -2.0, 0.7, 0.3])
    np.testing.assert_array_equal(solved(np.zeros((4, 4)), b, start(4)), vertex(4, 2))


@every_start
def test_equal_slopes_leave_only_the_highest_cut(start):
    b = np.array([1.0, 1.0 + 1e-6, 1.0 - 1e-6])
    np.testing.assert_array_equal(solved(np.full((3, 3), 5.0), b, start(3)), vertex(3, 1))


@every_start
def test_duplicate_cuts_share_the_weight_of_one(start):
    b = np.array([0.5, 0.2, -1.0])
    G = np.tile(np.eye(3), (3, 1))
    w = solved(G @ G.T, np.tile(b, 3), start(9))
    np.testing.assert_allclose(G.T @ w, projection_on_simplex(b), atol=1e-8)


@every_start
def test_slopes_that_enclose_zero_are_mixed_to_zero(start):
    """All the cuts meet at the minimiser, and far more of them than it takes to determine it."""
    angles = np.linspace(0, 2 * np.pi, 11, endpoint=False)
    G = np.stack([np.cos(angles) + 0.3, np.sin(angles)], axis=1)
    w = solved(G @ G.T, np.zeros(11), start(11))
    np.testing.assert_allclose(G.T @ w, 0, atol=1e-8)


@every_start
def test_a_matrix_that_rounding_has_made_indefinite(start):
    rng = np.random.default_rng(0)
    G = rng.normal(size=(20, 3))
    b = 0.1 * rng.normal(size=20)
    H = (G @ G.T).astype(np.float32).astype(float)
    assert np.linalg.eigvalsh(H).min() < 0
    w = solved(H, b, start(20), noise=4 * np.finfo(np.float32).eps)
    assert value(G @ G.T, b, w) == pytest.approx(minimum_by_cvxpy(G, b), abs=1e-5)


def test_one_weight_is_one():
    assert solved(np.array([[3.0]]), np.array([-1.0]), np.ones(1)).tolist() == [1.0]


def test_an_optimal_start_is_kept():
    b = np.array([0.5, 0.2, -1.0])
    optimal = projection_on_simplex(b)
    np.testing.assert_array_equal(solved(np.eye(3), b, optimal), optimal)


def test_the_arguments_are_not_changed():
    arguments = [np.eye(3), np.array([0.5, 0.2, -1.0]), uniform(3)]
    copies = [argument.copy() for argument in arguments]
    solved(*arguments)
    for argument, copy in zip(arguments, copies, strict=True):
        np.testing.assert_array_equal(argument, copy)


@every_start
def test_a_tolerance_of_zero_ends_at_the_rounding(start):
    rng = np.random.default_rng(1)
    G = rng.normal(size=(12, 3))
    b = 0.3 * rng.normal(size=12)
    w = solved(G @ G.T, b, start(12), tolerance=0.0)
    assert value(G @ G.T, b, w) == pytest.approx(minimum_by_cvxpy(G, b), abs=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite_leave_the_start(bad):
    H = np.eye(3)
    H[1, 1] = bad
    with np.errstate(all="ignore"):
        w = solved(H, np.array([0.0, 1.0, 0.0]), uniform(3))
    np.testing.assert_array_equal(w, uniform(3))
