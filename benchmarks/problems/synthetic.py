"""Seeded data that several problems use."""

import math

import numpy as np
import torch
from sklearn import datasets

from problems.base import T


def correlated(rng, rows, columns, rho):
    """Gaussian features with correlation rho ** |i - j|."""
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = rho * X[:, j - 1] + math.sqrt(1 - rho**2) * X[:, j]
    return T(X)


def regression(
    seed, rows, columns, rho, nonzeros=None, noise=lambda rng, n: rng.standard_normal(n)
):
    rng = np.random.default_rng(seed)
    X, w = correlated(rng, rows, columns, rho), rng.standard_normal(columns)
    w[rng.permutation(columns)[nonzeros or columns :]] = 0
    return X, X @ T(w) + T(noise(rng, rows))


def heavy_tails(rng, n):
    return rng.standard_t(2, n)


def digits():
    X, y = datasets.load_digits(return_X_y=True)
    return T(X / 16), torch.as_tensor(y)


def returns(seed, days, assets):
    """Daily returns in per cent, from five factors."""
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((days, 5)) @ (0.4 * rng.standard_normal((5, assets)) + 0.2)
    own = rng.standard_t(4, (days, assets)) * rng.uniform(0.5, 2, assets)
    return T(common + own + rng.uniform(0, 0.1, assets))
