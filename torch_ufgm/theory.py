"""Bounds on the iterations that the method needs for a sum of Hölder-smooth terms.

They come from Grimmer's "On Optimal Universal First-Order Methods for Minimizing Heterogeneous
Sums", whose numbers for theorems and algorithms are used here.

A term ``(M, nu)`` is a function with ``‖∇f(x) − ∇f(y)‖ ≤ M ‖x − y‖^ν``. With ν = 0 this bounds the
*difference* of subgradients, so M can be twice the Lipschitz constant. ξ is the Bregman distance
from the start to a minimiser, which is ``‖x₀ − x*‖² / 2`` in the Euclidean geometry. Every bound
is built from the rate at which one term reaches the accuracy ε::

    rate(M, ν) = (M / ε)^(2 / (1 + 3ν)) · ξ^((1 + ν) / (1 + 3ν))

The bounds count iterations, of about four closure calls each. They assume that ``L0`` is no larger
than the method needs: each factor of two beyond that can cost one more iteration.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from .prox.arguments import nonnegative, positive

__all__ = ["conjectured_rate", "growth_bound", "implicit_bound", "single_term_bound", "sum_bound"]

# The relative width at which the bisection in ``implicit_bound`` stops. Raising it saves a few
# halvings and loosens the bound by the same share.
BISECTION_TOLERANCE = 1e-14

# The bound of Theorem 1.3 is this many times the root K of its equation. The theorem fixes it.
IMPLICIT_BOUND_FACTOR = 5

# Pairs (M, nu), one for each term of the sum.
HolderPairs = Iterable[tuple[float, float]]


class _HolderTerm(NamedTuple):
    """A function with ``‖∇f(x) − ∇f(y)‖ ≤ M ‖x − y‖^nu``."""

    M: float
    nu: float

    def rate(self, eps: float, xi: float) -> float:
        """The iterations that this term needs alone, up to a constant factor."""
        nu = self.nu
        return (self.M / eps) ** (2 / (1 + 3 * nu)) * xi ** ((1 + nu) / (1 + 3 * nu))


class _Summand(NamedTuple):
    """``(root / K)^power``, one summand of the equation in Theorem 1.3."""

    root: float  # the K that would solve the equation if this were its only summand
    power: float

    def at(self, K: float) -> float:
        return (self.root / K) ** self.power


def single_term_bound(M: float, nu: float, eps: float, xi: float) -> float:
    """Nesterov's bound for one term: ``2^((3 + 5ν) / (1 + 3ν)) · rate(M, ν)``.

    Args:
        M: The term's Hölder constant, at least 0.
        nu: Its Hölder exponent, from 0 (nonsmooth) to 1 (smooth).
        eps: The accuracy ε, above 0.
        xi: The Bregman distance ξ from the start to a minimiser, at least 0.

    Returns:
        The iteration from which Algorithm 1 is within ``eps`` of the optimal value.

    Raises:
        ValueError: If an argument is out of its range.
    """
    _checked_terms([(M, nu)], eps, xi)
    return 2 ** ((3 + 5 * nu) / (1 + 3 * nu)) * _HolderTerm(M, nu).rate(eps, xi)


def sum_bound(terms: HolderPairs, eps: float, xi: float) -> float:
    """Theorem 1.1, for a sum of n terms: ``Σ c(ν) · rate(M, ν)``.

    The constant is ``c(ν) = (1 + 3ν) / (1 + ν) · (2^(2 + 2ν) n^(1 − ν))^(1 / (1 + 3ν))``.

    Args:
        terms: One or more pairs ``(M, nu)``, with M at least 0 and nu from 0 to 1.
        eps: The accuracy ε, above 0.
        xi: The Bregman distance ξ from the start to a minimiser, at least 0.

    Returns:
        The iteration from which Algorithm 1 is within ``eps`` of the optimal value.

    Raises:
        ValueError: If there is no term, or an argument is out of its range.
    """
    checked = _checked_terms(terms, eps, xi)
    n = len(checked)

    def constant(nu: float) -> float:
        return (1 + 3 * nu) / (1 + nu) * (2 ** (2 + 2 * nu) * n ** (1 - nu)) ** (1 / (1 + 3 * nu))

    return sum(constant(term.nu) * term.rate(eps, xi) for term in checked)


def growth_bound(terms: HolderPairs, eps: float, mu: float, p: float, initial_gap: float) -> float:
    """Theorem 1.2, for an objective that exceeds its minimum by at least ``μ ξ(x, x*)^(p / 2)``.

    Algorithm 2 restarts each time that it has halved the gap, and this sums Theorem 1.1 over those
    restarts. The paper's printed formula is not used: its geometric factor has no meaning for
    ``p − 1 − ν ≤ 0``, and its proof quotes Theorem 1.1 with a smaller constant than that has.

    Args:
        terms: One or more pairs ``(M, nu)``, with M at least 0 and nu from 0 to 1.
        eps: The accuracy ε, above 0.
        mu: The growth constant μ, above 0.
        p: The growth exponent, at least 1. It is 2 for a strongly convex objective.
        initial_gap: How far the objective starts above its minimum, at least 0.

    Returns:
        The iteration by which Algorithm 2 has come within ``eps`` of the optimal value.

    Raises:
        ValueError: If there is no term, or an argument is out of its range.
    """
    checked = _checked_terms(terms, eps, xi=0.0)
    positive("mu", mu)
    nonnegative("initial_gap", initial_gap)
    if not p >= 1:  # also refuses NaN
        raise ValueError(f"p must be at least 1, got {p}")

    iterations = 0.0
    gap = initial_gap
    while gap > eps:
        xi = (gap / mu) ** (2 / p)  # the largest distance that the growth allows at this gap
        iterations += sum_bound(checked, gap / 2, xi) + 1  # the 1 rounds up to whole iterations
        gap /= 2
    return iterations


def implicit_bound(terms: HolderPairs, eps: float, xi: float) -> float:
    """Theorem 1.3, for a sum of n terms. It improves on Theorem 1.1 when there are many.

    The bound is 5K, where K solves::

        Σ (n^((1 − ν) / (1 + 3ν)) · rate(M, ν) / K)^((1 + 3ν) / (1 + ν)) = 1

    Args:
        terms: One or more pairs ``(M, nu)``, with M at least 0 and nu from 0 to 1.
        eps: The accuracy ε, above 0.
        xi: The Bregman distance ξ from the start to a minimiser, at least 0.

    Returns:
        The iteration from which Algorithm 1 is within ``eps`` of the optimal value.

    Raises:
        ValueError: If there is no term, or an argument is out of its range.
    """
    checked = _checked_terms(terms, eps, xi)
    n = len(checked)

    def summand(term: _HolderTerm) -> _Summand:
        nu = term.nu
        root = n ** ((1 - nu) / (1 + 3 * nu)) * term.rate(eps, xi)
        return _Summand(root, power=(1 + 3 * nu) / (1 + nu))

    return IMPLICIT_BOUND_FACTOR * _solve_by_bisection([summand(term) for term in checked])


def conjectured_rate(terms: HolderPairs, eps: float, xi: float) -> float:
    """The paper's *conjectured* optimal rate for n terms: ``Σ n^((1 − 3ν) / (1 + 3ν)) rate(M, ν)``.

    Args:
        terms: One or more pairs ``(M, nu)``, with M at least 0 and nu from 0 to 1.
        eps: The accuracy ε, above 0.
        xi: The Bregman distance ξ from the start to a minimiser, at least 0.

    Returns:
        A number of iterations, with the conjecture's unknown constants set to 1. It is no bound.

    Raises:
        ValueError: If there is no term, or an argument is out of its range.
    """
    checked = _checked_terms(terms, eps, xi)
    n = len(checked)
    return sum(
        n ** ((1 - 3 * term.nu) / (1 + 3 * term.nu)) * term.rate(eps, xi) for term in checked
    )


def _checked_terms(terms: HolderPairs, eps: float, xi: float) -> list[_HolderTerm]:
    """The terms as a list, after checking the arguments that all bounds share."""
    positive("eps", eps)
    nonnegative("xi", xi)
    checked = [_HolderTerm(nonnegative("M", M), nonnegative("nu", nu)) for M, nu in terms]
    if not checked:
        raise ValueError("terms must hold at least one pair (M, nu)")
    if any(term.nu > 1 for term in checked):
        raise ValueError("nu must be between 0 and 1")
    return checked


def _solve_by_bisection(summands: list[_Summand]) -> float:
    """The K at which the summands add up to 1, rounded up so that the bound stays true."""
    # At the largest root one summand is 1. At n times that, none exceeds 1 / n, as no power is
    # below 1.
    low = max(summand.root for summand in summands)
    high = len(summands) * low
    while not math.isclose(low, high, rel_tol=BISECTION_TOLERANCE):
        middle = (low + high) / 2
        if sum(summand.at(middle) for summand in summands) > 1:
            low = middle
        else:
            high = middle
    return high
