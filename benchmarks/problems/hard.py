"""Ordinary problems that are ill-conditioned, in awkward units, or large with constraints.

``HARD[name]()`` gives a ``Problem`` whose loss names its kinks and constraints, and whose
``reference()`` is Clarabel's optimal value.
"""

import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as nnf

from torch_ufgm import losses, nonsmooth, prox
from torch_ufgm.constraints import at_least, at_most, equal

from problems.base import Problem, T, block, zeros

HARD = {}


def hard(build):
    HARD[build.__name__] = build
    return build


def clarabel(objective, *limits, unit=1.0):
    problem = cp.Problem(cp.Minimize(objective), list(limits))
    return lambda: unit * problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)


@hard
def poisson_trend(n=200):
    """A piecewise linear log-rate for counts."""
    counts, v = (
        np.random.default_rng(0).poisson(np.exp(2 + np.sin(np.arange(n) / 20))),
        cp.Variable(n),
    )
    return Problem(
        lambda x: x.exp().sum() - T(counts) @ x + 100 * nonsmooth.abs(x.diff(n=2)).sum(),
        block(np.log(counts + 1)),
        reference=clarabel(cp.sum(cp.exp(v)) - counts @ v + 100 * cp.norm1(cp.diff(v, 2))),
    )


@hard
def concave_logistic(n=150):
    """A dose-response curve whose log-odds are concave."""
    rng, v = np.random.default_rng(1), cp.Variable(n)
    dose = rng.integers(n, size=3000)
    sign = np.where(rng.random(3000) < 1 / (1 + np.exp(((dose - 70) / 35) ** 2 - 2)), 1.0, -1.0)
    return Problem(
        lambda x: nnf.softplus(-T(sign) * x[dose]).sum() + at_most(x.diff(n=2), 0.0),
        zeros(n),
        reference=clarabel(cp.sum(cp.logistic(-cp.multiply(sign, v[dose]))), cp.diff(v, 2) <= 0),
    )


def market(n, factors):
    rng = np.random.default_rng(2)
    return (
        rng.normal(size=(n, factors)) * 0.004,
        rng.uniform(0.005, 0.03, n),
        rng.normal(5e-4, 5e-4, n),
    )


@hard
def risk_cap(n=100):
    """The best return under a cap on the variance, in per cent. No hook is used."""
    (B, own, mean), v = (100 * part for part in market(n, 5)), cp.Variable(n)
    S = B @ B.T + np.diag(own**2)
    return Problem(
        lambda w: (
            -T(mean) @ w + at_most(w @ T(S) @ w, 0.2) + at_least(w, 0.0) + at_most(w.sum(), 1.0)
        ),
        block(np.full(n, 1 / n)),
        reference=clarabel(-mean @ v, cp.quad_form(v, S) <= 0.2, v >= 0, cp.sum(v) <= 1),
    )


@hard
def large_portfolio(n=5000):
    """The least daily variance for a given return, with twenty sector caps."""
    (B, own, mean), v = market(n, 20), cp.Variable(n)

    def loss(w):
        variance = (w @ T(B)).square().sum() + (T(own) * w).square().sum()
        sectors = w.view(20, -1).sum(1)
        return (
            variance + at_least(T(mean) @ w, 1.4e-3) + equal(w.sum(), 1.0) + at_most(sectors, 0.055)
        )

    variance = cp.sum_squares(1e3 * B.T @ v) + cp.sum_squares(cp.multiply(1e3 * own, v))
    caps = (
        1e3 * mean @ v >= 1.4,
        cp.sum(v) == 1,
        cp.sum(cp.reshape(v, (20, n // 20), "C"), 1) <= 0.055,
    )
    return Problem(
        loss,
        block(np.full(n, 1 / n), projection=prox.Box(0, 0.01)),
        reference=clarabel(variance, *caps, v >= 0, v <= 0.01, unit=1e-6),
    )


@hard
def transport(n=80):
    """Supplies in tonnes, and costs in kilometres."""
    rng, v = np.random.default_rng(3), cp.Variable((n, n), nonneg=True)
    cost = np.linalg.norm(rng.uniform(0, 500, (n, 1, 2)) - rng.uniform(0, 500, (1, n, 2)), axis=2)
    supply, demand = (1e4 * rng.dirichlet(np.full(n, 3.0)) for _ in range(2))
    return Problem(
        lambda x: (T(cost) * x).sum() + equal(x.sum(1), T(supply)) + equal(x.sum(0), T(demand)),
        zeros(n, n, projection=prox.NonNegative()),
        reference=clarabel(
            cp.sum(cp.multiply(cost, v)), cp.sum(v, 1) == supply, cp.sum(v, 0) == demand
        ),
        size=supply.mean(),
    )


@hard
def residual_bound(n=64):
    """The least total variation that explains a noisy image as well as its noise allows."""
    rng, v = np.random.default_rng(4), cp.Variable((n, n))
    i, j = np.mgrid[:n, :n] / n
    seen = (
        1.0 * ((i - 0.4) ** 2 + (j - 0.4) ** 2 < 0.05)
        + 0.5 * (i > 0.7)
        + 0.1 * rng.normal(size=(n, n))
    )
    variation = sum(cp.sum(cp.abs(cp.diff(v, axis=axis))) for axis in (0, 1))
    return Problem(
        lambda x: (
            losses.total_variation(x, (0, 1)) + at_most(torch.linalg.norm(x - T(seen)), 0.1 * n)
        ),
        block(seen, projection=prox.Box(0, 1)),
        reference=clarabel(variation, cp.norm(v - seen, "fro") <= 0.1 * n, v >= 0, v <= 1),
        size=0.1 * n,
    )
