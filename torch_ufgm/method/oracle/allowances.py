"""How far off the closure's values may be. Every allowance for noise is summed here.

A value of F has three sources of error:

- Ordinary rounding, which each call estimates from its own terms, as ``point.cut.error``.
- Noise beyond that, as from terms that cancel inside the closure. It holds for all points.
- A hidden error at the iterate y, from a kink that rounding has put on its flat side.

So the value at y is off by at most ``max(rounding, hidden) + noise``. The last two are measured by
closure calls, in ``noise.py`` and ``hidden_kinks.py``.

Tests that would refute an assumption also allow a *slack*: a multiple of the rounding at the run's
start. It covers later points whose own terms are too small to show the rounding inside the closure.
"""

from __future__ import annotations

import math

from ..saved import Saved, keys
from ..tolerances import IN_NOISE
from .evaluator import Evaluator
from .hidden_kinks import measure_kinks, steepest_neighbour
from .noise import NOISE_CALLS, measure_noise
from .point import Point

# The share of the gap that is set aside for noise until the noise has been measured. Raising it
# makes the gap of an unfinished run safer and wider.
UNMEASURED_SHARE = 1 / 16

# The smallest accuracy worth aiming at, as a share of a value's rounding, which is estimated
# generously. Raising it stops the method's accuracy from falling sooner.
RESOLVED_SHARE = 1 / 16


class Allowances(Saved):
    """Owns what is known about the errors in F's values, and says how large each one may be."""

    SECTION = "accuracy"
    KEYS = keys("slack noise measured hidden")

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.slack = 0.0  # any value may be this far off, however small its own terms are
        self.noise = 0.0  # how far F's values are off beyond their rounding
        self.measured = False  # the noise has been measured for an ending
        self.hidden = 0.0  # how far rounding may have lowered the value at y, as last measured

    def begin(self, y: Point) -> None:
        """Start a run at y. What was known of the last F's values does not carry over."""
        self.slack = IN_NOISE * y.cut.error
        self.noise = 0.0
        self.measured = False
        self.hidden = 0.0

    def of_value(self, point: Point) -> float:
        """How far the value at a trial point may be off."""
        return point.cut.error + self.noise

    def of_iterate(self, y: Point) -> float:
        """How far the value at the iterate may be off, with what kinks may hide there."""
        return max(y.cut.error, self.hidden) + self.noise

    def of_difference(self, first: Point, second: Point) -> float:
        """How far the difference between the values at two points may be off."""
        return first.cut.error + second.cut.error + 2 * self.noise

    def of_gap(self, y: Point) -> float:
        """How far a bound from noisy cuts may lie above the value at the iterate."""
        return self.of_iterate(y) + self.noise

    def of_repeat(self, point: Point) -> float:
        """How far two calls at one point may differ while F stays the same."""
        return IN_NOISE * point.cut.error + self.slack + self.noise

    def of_contradiction(self, harmless: float) -> float:
        """How far a cut may exceed a value, if the caller can ignore an excess of ``harmless``."""
        return max(self.slack, harmless) + 2 * self.noise

    def of_misfit(self, harmless: float) -> float:
        """How far a smoothed F's change may lie outside its slopes, beyond the values' own errors.

        The caller can ignore an amount of ``harmless``.
        """
        return self.slack + harmless

    def resolution(self, y: Point) -> float:
        """The smallest change of F near y that is worth aiming at."""
        return max(RESOLVED_SHARE * y.cut.error, self.noise)

    def raised(self, value: float, y: Point) -> float:
        """The most that a value computed at the iterate could truly be, by a wide margin."""
        return value + IN_NOISE * self.of_iterate(y) + self.slack

    def lowered(self, bound: float, optimal_value: float | None, y: Point) -> float:
        """The lower bound that can be claimed at y, from the cuts' ``bound`` and the user's."""
        bound -= 2 * self.noise  # noise may have raised the cuts, and lowered the value at y
        if not self.measured:
            bound -= UNMEASURED_SHARE * abs(y.objective - bound)
        if optimal_value is not None:
            bound = max(bound, optimal_value - self.noise)
        return min(bound - self.hidden, y.objective - y.cut.error - self.noise)

    def absorb(self, excess: float, y: Point) -> bool:
        """Measure whether noise can put a cut or a bound above a value by ``excess``.

        If it can, the noise counts as at least that large from here on.
        """
        if self.evaluator.clamped:  # the closure moved the parameters, which is not noise
            return False
        y = self.evaluator.with_exact_tangent(y)
        if not y.gradient_norm:  # a flat F shows no noise
            y = steepest_neighbour(self.evaluator, y)
        found = measure_noise(self.evaluator, y, gap=excess)
        noise = self.noise if found.ambiguous else max(self.noise, found.size)
        explained = excess <= self.slack + IN_NOISE * (noise + y.cut.error)
        if explained:
            self.noise = max(noise, excess)
        return explained

    def measure_noise(self, y: Point, gap: float) -> None:
        """Measure the noise near y, before a run ends there."""
        noise = measure_noise(self.evaluator, y, gap).size
        self.noise = max(self.noise, noise)
        self.measured = True

    def measure_kinks(self, y: Point, gap: float) -> float:
        """Allow for the terms that are flat at y. Returns their rounding, if there are any."""
        kinks = measure_kinks(self.evaluator, y, gap)
        self.noise = max(self.noise, kinks.noise)
        self.hidden = max(self.hidden, kinks.hidden)
        return kinks.rounding

    def measure_at_end_of_budget(self, y: Point, gap: float) -> None:
        """Measure noise and kinks for a run that is cut short. The result counts only at this y.

        The budget may run out at any call in here, so ``hidden`` is valid before each measurement.
        """
        known = self.hidden
        # Values too coarse to measure with the full allowance of calls support no gap at all.
        has_full_allowance = self.evaluator.oracle.limit - self.evaluator.calls >= NOISE_CALLS
        if_interrupted = math.inf if has_full_allowance else 0.0
        self.hidden = max(known, if_interrupted)
        noise = measure_noise(self.evaluator, y, gap).size
        # Noise counts twice, as in ``lowered``: once in the cuts, and once in the value at y.
        self.hidden = max(known, if_interrupted, 2 * noise)
        kinks = measure_kinks(self.evaluator, y, gap)
        self.hidden = max(known, 2 * max(noise, kinks.noise) + kinks.hidden)

    def admit_move(self, point: Point, gap: float, rise: float, most: float) -> bool:
        """Whether y may move to ``point``, which may lie on a kink that y was clear of.

        The objective's ``rise`` and the new hidden error may add up to ``most``. If they do not
        exceed it, that error is allowed for from here on.
        """
        hidden = measure_kinks(self.evaluator, point, gap).hidden
        admitted = rise + max(hidden - self.hidden, 0.0) <= most
        if admitted:
            self.hidden = max(hidden, self.hidden)
        return admitted

    def forget_hidden(self) -> None:
        """A run that was cut short goes on, and the error where it stopped may yet shrink."""
        self.hidden = 0.0
