"""Mixes of cuts that have no slope, and the bounds from them, against formulas and cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm.method.proof.enclosure import enclosed
from torch_ufgm.method.proof.level import level_weights

EPS = np.finfo(float).eps


def nearest_level_weights(slopes, guess):
    """The level weights on the simplex that are nearest to the guess; None if there are none."""
    w = cp.Variable(len(guess), nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - guess)), [w @ slopes == 0, cp.sum(w) == 1])
    problem.solve(solver=cp.CLARABEL)
    return w.value


def nearly_level(seed, cuts, entries, off):
    """Random slopes, and weights whose mix of them is level up to about ``off``."""
    rng = np.random.default_rng(seed)
    guess = rng.dirichlet(np.full(cuts, 10.0))
    slopes = rng.normal(size=(cuts, entries))
    return slopes - guess @ slopes + off * rng.normal(size=entries), guess


def test_two_opposite_slopes_get_weights_in_inverse_proportion():
    weights = level_weights(np.array([[3.0], [-1.0]]), np.array([1.0, 0.0]), EPS)
    assert weights == pytest.approx([1 / 4, 3 / 4], abs=1e-15)


def test_cuts_that_the_guess_leaves_out_stay_out_if_the_others_suffice():
    weights = level_weights(np.array([[3.0], [-1.0], [5.0]]), np.array([0.5, 0.5, 0.0]), EPS)
    assert weights == pytest.approx([1 / 4, 3 / 4, 0], abs=1e-15)


def test_a_cut_whose_weight_would_be_negative_is_dropped():
    slopes = np.array([[1.0], [-1.0], [10.0]])
    guess = np.array([0.98, 0.01, 0.01])
    expected = nearest_level_weights(slopes, guess)
    assert level_weights(slopes, guess, EPS) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_level_weights_are_the_nearest_whatever_the_units_of_the_entries(seed):
    slopes, guess = nearly_level(seed, cuts=12, entries=3, off=0.02)
    weights = level_weights(slopes * [1e-9, 1.0, 1e9], guess, EPS)
    assert weights == pytest.approx(nearest_level_weights(slopes, guess), abs=1e-6)
    assert np.abs(weights @ slopes).max() <= 100 * EPS


@pytest.mark.parametrize("seed", range(20))
def test_weights_are_returned_only_where_cvxpy_finds_some_and_they_are_level(seed):
    slopes = np.random.default_rng(seed).normal(size=(6, 3))
    guess = np.full(6, 1 / 6)
    weights = level_weights(slopes, guess, EPS)
    if nearest_level_weights(slopes, guess) is None:
        assert weights is None
    elif weights is not None:
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1, abs=1e-15)
        assert np.abs(weights @ slopes).max() <= 200 * EPS


def test_a_slope_counts_as_level_only_within_the_floor():
    slopes = np.array([[1.0, 1.0], [-1.0, -1.0 + 1e-8]])
    guess = np.array([0.5, 0.5])
    assert level_weights(slopes, guess, EPS) is None
    assert level_weights(slopes, guess, EPS, floor=1e-7) == pytest.approx(guess, abs=1e-7)


def least_maximum(slopes, heights):
    """The minimum over x of the highest cut."""
    x = cp.Variable(slopes.shape[1])
    return cp.Problem(cp.Minimize(cp.max(slopes @ x + heights))).solve(solver=cp.CLARABEL)


def bound(slopes, heights, guess, noise=0.0, spare=1e-9):
    arrays = slopes, heights, guess, np.full(len(slopes[0]), noise)
    return enclosed(*(torch.tensor(array, dtype=torch.float64) for array in arrays), spare)


def test_two_lines_are_bounded_by_their_crossing_whatever_other_entries_there_are():
    # 3x + 7/4 and 7/4 − x cross at x = 0. Neither depends on the second entry.
    found = bound([[3.0, 0.0], [-1.0, 0.0]], [7 / 4, 7 / 4], [1 / 4, 3 / 4])
    assert found == pytest.approx(7 / 4, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_from_exact_weights_on_a_simplex_is_the_linear_programs_value(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(5, 4))
    slopes -= slopes.mean(0)
    heights = rng.normal(size=5)
    # With so much to spare every weight rises alike, so the even mix stays level.
    found = bound(slopes, heights, np.full(5, 1 / 5), spare=100.0)
    assert found == pytest.approx(least_maximum(slopes, heights), abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_holds_for_the_true_slopes_from_noisy_ones_and_a_poor_guess(seed):
    slopes, guess = nearly_level(seed, cuts=12, entries=4, off=0.2)
    rng = np.random.default_rng(seed + 100)
    heights = rng.normal(size=12)
    noisy = slopes + rng.uniform(-1e-3, 1e-3, slopes.shape)
    assert -math.inf < bound(noisy, heights, guess, noise=1e-3) <= least_maximum(slopes, heights)


@pytest.mark.parametrize(
    "slopes",
    [
        [[1.0, 1.0], [-1.0, 1.0], [0.0, 2.0]],
        [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0]],
        [[1.0, 1.0], [-1.0, -1.0]],
    ],
    ids=["zero outside", "zero on the boundary", "too few cuts"],
)
def test_there_is_no_bound_unless_zero_is_strictly_inside_the_slopes(slopes):
    count = len(slopes)
    assert bound(slopes, np.arange(count), np.full(count, 1 / count), noise=1e-12) == -math.inf


def test_there_is_no_bound_if_the_noise_could_put_zero_outside():
    cuts = [[1.0], [-1e-3]], [0.0, 0.0], [1e-3, 1.0]
    assert bound(*cuts, noise=1e-5) > -math.inf
    assert bound(*cuts, noise=2e-3) == -math.inf
