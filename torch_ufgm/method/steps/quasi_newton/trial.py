"""What one trial of the quasi-Newton line search shows, and how far to shorten a rejected one.

A trial takes a share t of the proposed move. It is judged by Armijo's test on F + Ψ,

    gain ≥ ARMIJO_SHARE · predicted,

where ``predicted`` is the decrease to first order. F means the smoothed F if kinks are smoothed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...composite import Composite
from ...oracle.evaluator import Answer
from ...oracle.point import Point

# A trial is accepted if it gains this share of the predicted decrease. Raising it rejects more.
ARMIJO_SHARE = 1e-4

# The least share of a rejected step that a parabola may propose. Raising it backtracks more slowly
# where F shoots up.
MIN_PARABOLA_SHARE = 0.1

# The largest share of a rejected step that is tried next. Raising it backtracks more slowly.
MAX_PARABOLA_SHARE = 0.5

# The share of a step that is tried next if F was not finite at its end. Raising it takes more
# calls to return to the domain of F, and stays nearer to its boundary.
SHARE_AFTER_FAILURE = 1 / 4

# A step that must be cut to less than this share at once has started at a kink. Raising it makes
# the search give up sooner.
KINK_SHARE = 1e-6


class Trial(NamedTuple):
    """One closure call of the line search, compared with the point that the search started at."""

    answer: Answer
    finite: bool  # whether F has a value there
    accepted: bool
    predicted: float  # the decrease of F + Ψ, to first order
    gain: float  # the decrease of F + Ψ that the call shows
    F_change: float
    curvature: float  # how much the slope of F + Ψ rose along the move
    squared_length: float  # of the move
    misfit: float  # how far the change of F lies outside the two slopes, beyond rounding


def assess(
    answer: Answer, base: Point, t: float, space: Composite, rounding: float, nonconvex_psi: bool
) -> Trial:
    """Judge the call at a share t of the proposal. ``rounding`` is the error in a change of F.

    The gain is the larger of two lower estimates. One bounds Ψ's change by its slope and curvature,
    which is still accurate where the values are lost in rounding. The other uses the values alone.
    All slopes are products with the move from ``base`` to the trial.
    """
    point = answer.point
    start_slope = answer.start_slope
    end_slope = answer.end_slope
    finite = point.is_finite

    full_squared_length = answer.scalars["squared_length"]
    ridge_curvature = (space.curvature or 0.0) * full_squared_length
    psi_curvature = t * t * answer.scalars.get("psi_curvature", ridge_curvature)
    psi_slope = answer.scalars["objective_slope"] - start_slope
    if nonconvex_psi:  # it may rise by more than its subgradient says
        psi_slope = max(psi_slope, point.psi - base.psi)
    predicted = -(start_slope + psi_slope)

    F_before = base.smoothed_F
    F_after = point.smoothed_F
    F_change = F_after - F_before
    misfit = max(start_slope - F_change, F_change - end_slope) - rounding
    mean_slope = (start_slope + end_slope) / 2
    if abs(F_change - mean_slope) <= rounding:
        F_change = mean_slope  # the slopes still show a change that is lost in the values' rounding

    gain_by_bound_on_psi = -(F_change + psi_slope + psi_curvature / 2)
    gain_by_values = F_before + base.psi - F_after - point.psi - rounding
    gain = max(gain_by_bound_on_psi, gain_by_values)
    return Trial(
        answer,
        finite=finite,
        accepted=finite and gain >= ARMIJO_SHARE * predicted,
        predicted=predicted,
        gain=gain,
        F_change=F_change,
        curvature=end_slope - start_slope + psi_curvature,
        squared_length=t * t * full_squared_length,
        misfit=math.inf if point.terms.faults else misfit,
    )


def share_to_try_next(trial: Trial) -> float:
    """Return the share of a rejected step to try next.

    The minimiser of the interpolating parabola is far too near if F shot up, so it is clamped. It
    is too far if F bent early and then went straight, which shows in where the two tangents cross.
    """
    if not trial.finite:
        return SHARE_AFTER_FAILURE
    parabola = trial.predicted / (2 * (trial.predicted - trial.gain))
    parabola = min(max(parabola, MIN_PARABOLA_SHARE), MAX_PARABOLA_SHARE)
    end_slope = trial.answer.end_slope
    slope_rise = end_slope - trial.answer.start_slope
    crossing = (end_slope - trial.F_change) / slope_rise if slope_rise > 0 else 1.0
    if crossing > -KINK_SHARE:  # the tangents of a convex F never cross before the start
        return min(parabola, 2 * crossing)
    return parabola
