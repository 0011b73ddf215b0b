"""The nonnegative least squares behind a proof of infeasibility, against formulas and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from torch_ufgm.method.constraints.least_distance import least_distance


def residual(E, weights):
    return np.linalg.norm(E @ weights - np.eye(len(E))[-1])


def test_one_column_gets_the_weight_of_its_projection():
    assert least_distance(np.array([[3.0], [4.0]])) == pytest.approx([4 / 25])


def test_columns_that_point_away_from_the_goal_get_no_weight():
    assert not least_distance(np.array([[1.0, -2.0], [-1.0, 0.0]])).any()


@pytest.mark.parametrize("shape", [(3, 8), (8, 3), (10, 10), (12, 20)])
@pytest.mark.parametrize("seed", range(4))
def test_the_residual_is_cvxpys_even_with_a_repeated_column(shape, seed):
    E = np.random.default_rng(seed).normal(size=shape)
    E[:, -1] = E[:, 0]
    w = cp.Variable(shape[1], nonneg=True)
    least = cp.Problem(cp.Minimize(cp.norm(E @ w - np.eye(len(E))[-1]))).solve(solver=cp.CLARABEL)
    weights = least_distance(E)
    assert weights.min() >= 0
    assert residual(E, weights) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_mix_halfspaces_into_one_as_far_off_as_their_intersection(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(6, 8))
    heights = rng.uniform(-1, 2, size=6)
    x = cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [normals @ x >= heights])
    distance = problem.solve(solver=cp.CLARABEL)
    weights = least_distance(np.vstack([normals.T, heights]))
    assert weights @ heights / np.linalg.norm(weights @ normals) == pytest.approx(distance, 1e-6)


def test_halfspaces_with_no_common_point_leave_no_residual():
    # x ≥ 1 and −x ≥ 1 add up to 0 ≥ 2.
    E = np.array([[1.0, -1.0], [1.0, 1.0]])
    assert least_distance(E) == pytest.approx([1 / 2, 1 / 2])
