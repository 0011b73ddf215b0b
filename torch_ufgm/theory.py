"""Iteration bounds from Grimmer's "On Optimal Universal First-Order Methods for Minimizing
Heterogeneous Sums".

A term ``(M, nu)`` is a function with ``‖∇f(x) − ∇f(y)‖ ≤ M ‖x − y‖ ** nu``. With ``nu = 0`` this
bounds the *difference* of subgradients, so M can be twice the Lipschitz constant. ``xi`` is the
Bregman distance from the start to a minimiser, ``‖x₀ − x*‖² / 2`` in the Euclidean geometry.
The bounds count iterations, about four closure calls each, and take ``L0`` to be no larger than
the method needs: each factor of two beyond that can cost one more.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from .prox.arguments import nonnegative, positive

__all__ = ["conjectured_rate", "growth_bound", "implicit_bound", "single_term_bound", "sum_bound"]

Terms = Iterable[tuple[float, float]]


def _checked(terms: Terms, eps: float, xi: float) -> list[tuple[float, float]]:
    positive("eps", eps), nonnegative("xi", xi)
    checked = [(nonnegative("M", M), nonnegative("nu", nu)) for M, nu in terms]
    if not checked:
        raise ValueError("terms must hold at least one pair (M, nu)")
    if any(nu > 1 for _, nu in checked):
        raise ValueError("nu must be between 0 and 1")
    return checked


def _rate(M: float, nu: float, eps: float, xi: float) -> float:
    return (M / eps) ** (2 / (1 + 3 * nu)) * xi ** ((1 + nu) / (1 + 3 * nu))


def single_term_bound(M: float, nu: float, eps: float, xi: float) -> float:
    """Nesterov's bound: from this iteration on, Algorithm 1 is within ``eps`` on one term."""
    _checked([(M, nu)], eps, xi)
    return 2 ** ((3 + 5 * nu) / (1 + 3 * nu)) * _rate(M, nu, eps, xi)


def sum_bound(terms: Terms, eps: float, xi: float) -> float:
    """Theorem 1.1: from this iteration on, Algorithm 1 is within ``eps`` on the sum."""
    terms = _checked(terms, eps, xi)
    return sum(
        (1 + 3 * nu)
        / (1 + nu)
        * (2 ** (2 + 2 * nu) * len(terms) ** (1 - nu)) ** (1 / (1 + 3 * nu))
        * _rate(M, nu, eps, xi)
        for M, nu in terms
    )


def growth_bound(terms: Terms, eps: float, mu: float, p: float, initial_gap: float) -> float:
    """Theorem 1.2, in a safe form: by this iteration Algorithm 2 has come within ``eps``.

    The objective must exceed its minimum by at least ``mu * ξ(x, x*) ** (p / 2)``, and starts
    ``initial_gap`` above it. This sums Theorem 1.1 over the restarts. The printed formula is not
    used: its geometric factor has no meaning for ``p − 1 − nu ≤ 0``, and its proof quotes
    Theorem 1.1 with a smaller constant than that theorem has.
    """
    terms = _checked(terms, eps, 0.0)
    positive("mu", mu), nonnegative("initial_gap", initial_gap)
    if not p >= 1:
        raise ValueError(f"p must be at least 1, got {p}")
    total, gap = 0.0, initial_gap
    while gap > eps:
        total += sum_bound(terms, gap / 2, (gap / mu) ** (2 / p)) + 1
        gap /= 2
    return total


def implicit_bound(terms: Terms, eps: float, xi: float) -> float:
    """Theorem 1.3: five times the root K of its equation. It improves on 1.1 for many terms."""
    terms = _checked(terms, eps, xi)
    # Each summand of the equation is (root / K) ** power, where root would solve it alone.
    summands = [
        (
            len(terms) ** ((1 - nu) / (1 + 3 * nu)) * _rate(M, nu, eps, xi),
            (1 + 3 * nu) / (1 + nu),
        )
        for M, nu in terms
    ]
    low = max(root for root, _ in summands)
    high = len(terms) * low
    while not math.isclose(low, high, rel_tol=1e-14):
        K = (low + high) / 2
        too_small = sum((root / K) ** power for root, power in summands) > 1
        low, high = (K, high) if too_small else (low, K)
    return 5 * high


def conjectured_rate(terms: Terms, eps: float, xi: float) -> float:
    """The paper's *conjectured* optimal rate, with its unknown constants set to 1. No bound."""
    terms = _checked(terms, eps, xi)
    return sum(
        len(terms) ** ((1 - 3 * nu) / (1 + 3 * nu)) * _rate(M, nu, eps, xi) for M, nu in terms
    )
