"""The inner loop of the method of multipliers: semismooth Newton steps with a line search.

One round of that method minimises a convex function φ whose kinks have been smoothed (see
``method/kinks.py``). The gradient g of φ is only piecewise smooth, so each step solves with a
generalised Hessian H:

    d = −H⁻¹ g,    decrement = ⟨g, H⁻¹ g⟩,    x ← x + t d.

The length t is an approximate root of the slope ``⟨∇φ(x + t d), d⟩``, which starts at
``−decrement`` and never falls. A round is solved inexactly: it ends once the decrement is small
beside the proximal term of the multipliers, because their next update changes φ by about that much.

The optimizer's Newton step and the estimators in ``linear`` both use this loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# A step longer than this counts as a full Newton step. Raising it makes more rounds use the
# stricter stopping test of a short step.
FULL_STEP_LENGTH = 2 / 3
# After a short step, the decrement must be this many times smaller for the round to end.
# Raising it solves such rounds more accurately, in more steps.
SHORT_STEP_STRICTNESS = 100
# The steps allowed in one round whose predicted decrease is below the rounding of φ. Such steps
# still improve the multipliers for a while. Raising it spends more steps on noise.
MAX_STEPS_BELOW_ROUNDING = 8

# The slopes that one line search may evaluate. Raising it delays giving up where rounding hides
# the root.
MAX_SLOPE_EVALUATIONS = 40
# A line search ends once the slope's magnitude is at most this share of its initial magnitude.
# Raising it makes the search cheaper and less exact.
SLOPE_TOLERANCE = 0.1
# The largest factor by which a trial length grows while no positive slope has been found.
# Raising it reaches distant roots sooner, and overshoots them further.
MAX_EXPANSION = 4
# An interpolated length lies at least this share of the way through the bracket. Raising it
# leaves the lower end faster, but overrides the secant more often.
MIN_BRACKET_SHARE = 0.25
# An interpolated length lies at most this share of the way through the bracket. Raising it follows
# the secant further, but lets the bracket shrink more slowly.
MAX_BRACKET_SHARE = 0.9

# The relative amounts by which a diagonal is raised, in turn, until its matrix can be factored.
# Raising them needs fewer attempts, and distorts the solution more.
DIAGONAL_SHIFTS = tuple(10.0**power for power in range(-14, 1, 2))


class InnerProblem(Protocol):
    """The smoothed function φ of one round, together with a current point."""

    def linearise(self) -> float:
        """Find the Newton direction at the current point, and return its decrement."""

    def rise(self) -> Callable[[float], float]:
        """Return the function that maps a step length to the slope's increase over that step."""

    def move(self, t: float, decrement: float) -> float:
        """Take a step of length at most t. Return the length taken, or 0 if none was."""

    def twice_proximal_term(self) -> float:
        """Return ``‖α − center‖² / σ`` for the multipliers α at the current point."""

    def rounding(self) -> float:
        """Return the rounding error of the value of φ."""


class InnerResult(NamedTuple):
    """How one round ended."""

    steps: int  # the Newton directions that were computed
    twice_proximal_term: float  # after the last step taken, or 0 if none was


class StepLength(NamedTuple):
    """The result of a line search."""

    t: float
    found: bool  # False if no slope met the tolerance, as happens when rounding hides the root


class _Sample(NamedTuple):
    """The slope of φ along the Newton direction, after a step of length t."""

    t: float
    slope: float


def minimise(problem: InnerProblem, max_steps: int) -> InnerResult:
    """Move the problem's point by Newton steps, until the multipliers are worth updating."""
    steps = 0
    steps_below_rounding = 0
    twice_proximal_term = 0.0
    while steps < max_steps:
        steps += 1
        decrement = problem.linearise()
        if not decrement > 0:  # this form also catches NaN
            break
        proposed = line_search(problem.rise(), decrement)
        length = problem.move(proposed.t, decrement)
        if length == 0:
            break
        twice_proximal_term = problem.twice_proximal_term()
        if decrement <= problem.rounding():
            steps_below_rounding += 1
        limited_by_rounding = steps_below_rounding > MAX_STEPS_BELOW_ROUNDING or not proposed.found
        if limited_by_rounding or _is_accurate_enough(decrement, length, twice_proximal_term):
            break
    return InnerResult(steps, twice_proximal_term)


def _is_accurate_enough(decrement: float, length: float, twice_proximal_term: float) -> bool:
    """Return whether the decrease that remains is small beside the proximal term."""
    if length > FULL_STEP_LENGTH:
        return decrement <= twice_proximal_term
    # A short step means that the active set has changed, so the decrement is less reliable.
    return decrement <= twice_proximal_term / SHORT_STEP_STRICTNESS


def line_search(rise: Callable[[float], float], decrement: float) -> StepLength:
    """Find an approximate root of the slope ``rise(t) − decrement``, by a safeguarded secant rule.

    ``rise`` must be nondecreasing, with ``rise(0) = 0``. The first trial is the full step, t = 1.
    """
    low = _Sample(0.0, -decrement)  # the longest step known to have a negative slope
    high: _Sample | None = None  # the shortest step known to have a positive slope
    t = 1.0
    for _ in range(MAX_SLOPE_EVALUATIONS):
        sample = _Sample(t, rise(t) - decrement)
        if not abs(sample.slope) > SLOPE_TOLERANCE * decrement:  # this form also catches NaN
            return StepLength(t, found=True)
        if sample.slope < 0:
            low = sample
            t = _expanded(low, decrement) if high is None else _interpolated(low, high)
        else:
            root = _extrapolated_back(sample, high)
            high = sample
            t = root if root > low.t else _interpolated(low, high)
    return StepLength(t, found=False)


def _expanded(low: _Sample, decrement: float) -> float:
    """Return the root of the secant through t = 0 and ``low``, limited by ``MAX_EXPANSION``."""
    rise = decrement + low.slope
    return low.t * (decrement / max(rise, decrement / MAX_EXPANSION))


def _interpolated(low: _Sample, high: _Sample) -> float:
    """Return the root of the secant through the bracket's ends, kept away from both."""
    share = low.slope / (low.slope - high.slope)
    share = min(max(share, MIN_BRACKET_SHARE), MAX_BRACKET_SHARE)
    return low.t + (high.t - low.t) * share


def _extrapolated_back(near: _Sample, far: _Sample | None) -> float:
    """Return the root of the line through two positive slopes, or -inf if there is none.

    Beyond a kink with a large σ the slope is steep and linear. Two samples there give its root
    exactly, whereas interpolation from the flat side would approach it slowly.
    """
    if far is None or not far.slope > near.slope:
        return -math.inf
    return near.t - near.slope * (far.t - near.t) / (far.slope - near.slope)


def inverse(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function ``v ↦ matrix⁻¹ v`` for a positive definite matrix.

    If rounding makes the Cholesky factorisation fail, the matrix's diagonal is raised in place.
    """
    for shift in DIAGONAL_SHIFTS:
        cholesky = torch.linalg.cholesky_ex(matrix)
        # CUDA may not report a NaN as a failure. Joining both tests waits for the device once.
        failed = (cholesky.info != 0) | cholesky.L.diagonal().isnan().any()
        if not failed:
            break
        matrix.diagonal().mul_(1 + shift)
    factor = cholesky.L
    return lambda v: torch.cholesky_solve(v.unsqueeze(1), factor).squeeze(1)
