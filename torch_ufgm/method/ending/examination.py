"""The check before any ending that has no proof: is some point near y better by over the target?

Where F looks smooth, its curvature answers that. At a kink, a mix of subgradients does. Either one
may instead find a better point, from which the run goes on. If both fail, this module finds out
why.
"""

from __future__ import annotations

import math

from torch import Tensor

from ..checks import Checks
from ..lead import Lead
from ..oracle.call import Mode
from ..oracle.gradient_check import Fit, fit_of_gradient
from ..oracle.point import Cut, Point
from ..steps.base import Tangent
from ..tolerances import IN_NOISE, MINOR
from .curvature_check import CurvatureCheck, Measurement, probe_rise
from .evidence import Evidence, Finding
from .kink_check import UNIT_TARGETS, Bound, KinkCheck
from .neighbourhood import Neighbourhood, widened
from .units import Units, equilibrate, prox_steps

# A large smooth problem is probed in this many directions, plus one for every
# ``CALLS_PER_DIRECTION`` that the run has made, up to ``MOST_DIRECTIONS``. Raising the first or the
# last makes it surer.
LEAST_DIRECTIONS = 8
CALLS_PER_DIRECTION = 10
MOST_DIRECTIONS = 100

# The check at a kink may take this many calls, plus ``KINK_CALLS_PER_UNKNOWN`` for each of up to
# ``MOST_KINK_UNKNOWNS``. Raising any of them confirms more results, and makes a failure dearer.
LEAST_KINK_CALLS = 100
KINK_CALLS_PER_UNKNOWN = 4
MOST_KINK_UNKNOWNS = 50

# The checks keep vectors as large as x: so many bytes of them, or ``LEAST_VECTORS`` if that is
# more. Raising either lets them probe larger problems in more directions.
MOST_BYTES = 64 * 2**20
LEAST_VECTORS = 8

# Steps in a row that the gradients may justify while the values are too noisy to. Raising it goes
# on for longer in float32, where the gradients may be noise as well.
MOST_UNSEEN_STEPS = 3

# The loss's domain blocks the run if over this share of recent trials were close by and not finite.
# Raising it gives that reason less often.
BLOCKED_SHARE = 0.2


class Examination:
    """Examines y once. It moves y to any better point, unless the method is the paper's own."""

    def __init__(self, lead: Lead, checks: Checks) -> None:
        self.lead = lead
        self.checks = checks
        self.iterate = lead.iterate
        self.evaluator = lead.evaluator
        self.allowances = lead.context.allowances
        self.report = lead.report()
        self.start = self.iterate.y
        self.target = self.iterate.target
        self.may_move = lead.can_retry
        self.uneven_units = False  # the entries' scales differ by orders of magnitude
        self.is_blocked = False  # some probe found no finite value on either side
        self.frozen: Tensor | None = None  # the entries whose gradient the closure masks
        self.tangent: Tangent | None = None  # at a smooth minimum, for a proof in its own units
        size = self.evaluator.space.size
        entry_bytes = widened(self.start.x[:0], size).element_size()
        self.capacity = max(MOST_BYTES // (entry_bytes * size), LEAST_VECTORS)  # in vectors

    def run(self, is_final: bool) -> Evidence:
        """Unless this ``is_final``, it finds nothing where the curvature does not decide."""
        if self._is_stationary() and self.lead.assumptions.show_convexity(self.start):
            return Evidence(Finding.MINIMUM, gain_left=0.0)
        fit = fit_of_gradient(self.evaluator, self.start)
        if fit is Fit.WRONG:
            return Evidence(Finding.WRONG_GRADIENT)
        if fit is Fit.MASKED:
            self.frozen = self.start.cut.slope == 0
        evidence = self._by_curvature() if self.evaluator.space.euclidean else None
        if evidence and not evidence.ends_the_run:
            return evidence
        if self.is_blocked and self.evaluator.failures > BLOCKED_SHARE and not evidence:
            return Evidence(Finding.BLOCKED)
        if not (evidence or is_final):
            return Evidence(Finding.UNCHECKED)
        is_flat = evidence is not None and evidence.finding is Finding.FLAT
        if fit is not Fit.MASKED:  # a mask contradicts convexity, and says nothing about it
            self.checks.test_convexity(is_flat)
        if evidence is None:
            evidence = self._by_cuts()
        return evidence._replace(uneven_units=self.uneven_units, masked=fit is Fit.MASKED)

    @property
    def _error(self) -> float:
        """How far y's value may be off. Under a mask, what was measured as noise is the mask."""
        return self.iterate.error if self.frozen is None else self.iterate.y.cut.error

    def _is_stationary(self) -> bool:
        """Whether y has a zero subgradient and a zero Ψ, where Ψ is a ridge or nothing."""
        y = self.start
        is_exact = y.smoothed_F == y.F and not y.gradient_norm
        space = self.evaluator.space
        return is_exact and space.quadratic and not y.psi and space.pull(y.x) is None

    def _units(self, around: Neighbourhood, rise: float) -> Units | None:
        units = equilibrate(around, rise, self.report.L, self.iterate.scale)
        self.is_blocked = self.is_blocked or units is None
        self.uneven_units = self.uneven_units or bool(units and units.are_uneven)
        return units

    def _by_curvature(self) -> Evidence | None:
        """None if the curvature shows neither a minimum nor a better point."""
        tangent = self.report.tangent
        mode = tangent.mode if tangent else Mode.PLAIN
        point = self.start
        if tangent and mode is not Mode.PLAIN:  # the smoothed F is below F, so its minimum is too
            point = self.evaluator.value(tangent.point.x, mode=mode)
        noise = 2 * self._error
        around = Neighbourhood(self.evaluator, point, mode, self.frozen)
        units = self._units(around, probe_rise(self.target, noise))
        if units is None:
            return None
        steps = prox_steps(self.evaluator.space, units)
        for _ in range(1 + MOST_UNSEEN_STEPS):
            around = Neighbourhood(self.evaluator, point, mode, self.frozen, steps)
            if not around.base.is_finite:
                self.is_blocked = True
                return None
            measurement = self._measure(around, units, noise)
            gain_left = around.height_of(self.iterate.y) + measurement.gain_left
            if gain_left <= self.target:
                self.tangent = Tangent(around.base, units.D, mode)
                finding = Finding.FLAT if measurement.has_flat_direction else Finding.MINIMUM
                return Evidence(finding, max(gain_left, 0.0))
            point = measurement.lowest or around.base
            gain = self._gain_of(point, around)
            if gain > max(MINOR * self.target, noise):
                return self._better(point, gain)
            if mode is not Mode.PLAIN or measurement.lowest is None or not self.may_move:
                return None
            if self.target > IN_NOISE * noise:  # the values would have shown a gain that matters
                return None
            self.lead.move_to(point, is_smooth=True)
        return Evidence(Finding.ROUNDING)

    def _measure(self, around: Neighbourhood, units: Units, noise: float) -> Measurement:
        directions = LEAST_DIRECTIONS + self.lead.workspace.age // CALLS_PER_DIRECTION
        directions = min(directions, MOST_DIRECTIONS)
        check = CurvatureCheck(around, units, self.target, noise, directions, self.capacity // 2)
        measurement = check.run()
        self.is_blocked = self.is_blocked or measurement.is_blocked
        return measurement

    def _gain_of(self, point: Point, around: Neighbourhood) -> float:
        gain = self.iterate.y.objective - point.objective
        if math.isnan(gain):  # Ψ has no value
            return around.height_of(self.iterate.y) - around.height_of(point)
        return gain

    def _better(self, point: Point, gain: float) -> Evidence:
        if not self.may_move:
            return Evidence(Finding.BETTER_POINT)
        self.lead.move_to(point, is_smooth=True)
        outdoes_the_steps = self.uneven_units and gain > self.target
        return Evidence(Finding.DESCENT if outdoes_the_steps else Finding.BETTER_POINT)

    def _by_cuts(self) -> Evidence:
        y = self.iterate.y
        if not self.allowances.measured and self.frozen is None:
            self.allowances.measure_noise(y, math.inf)
        error = self._error
        resolved = max(self.target - error, 2 * error)  # the least gain that values can show
        base = self.evaluator.with_exact_tangent(y)
        around = Neighbourhood(self.evaluator, base, Mode.PLAIN, self.frozen)
        units = self._units(around, UNIT_TARGETS * resolved)
        if units is None:
            return Evidence(Finding.BLOCKED)
        concave = around.most_concave  # at a maximum, too, the subgradients are short
        if concave and max(concave.curvature, concave.change) < -resolved:
            return self._better(concave.point, -concave.change)
        is_convex = self.lead.assumptions.convex
        check = KinkCheck(self.evaluator, y, units, resolved, self.capacity, is_convex)
        check.add_known(self._known_cuts())
        unknowns = min(self.evaluator.space.size, MOST_KINK_UNKNOWNS)
        bound = check.run(LEAST_KINK_CALLS + KINK_CALLS_PER_UNKNOWN * unknowns, self.may_move)
        if bound.center is not y and self.may_move:
            self.lead.move_to(bound.center, is_smooth=False)
        self.checks.review(self.iterate.y)
        if is_convex and not self.lead.assumptions.convex:  # the cuts may have been false
            return Evidence(Finding.BETTER_POINT)
        return self._judge(bound, error, resolved)

    def _judge(self, bound: Bound, error: float, resolved: float) -> Evidence:
        """What the cuts have shown, where values are off by ``error``, and gains ``resolved``."""
        gain_left = bound.gain_left + error
        if gain_left <= self.target:
            return Evidence(Finding.MINIMUM, gain_left)
        if gain_left < math.inf:
            return Evidence(Finding.ROUNDING, gain_left)
        if bound.gained > resolved:
            return Evidence(Finding.BETTER_POINT)
        if self.is_blocked or self.evaluator.failures > BLOCKED_SHARE:
            return Evidence(Finding.BLOCKED)
        return Evidence(Finding.ROUNDING if self.target < IN_NOISE * error else Finding.KINKS)

    def _known_cuts(self) -> list[Cut]:
        """The leader's own cut, and for a convex F those in the run's memory."""
        cuts = []
        tangent = self.report.tangent
        if tangent and tangent.point.terms.multiplier_ratio <= 1 and not tangent.point.terms.faults:
            cuts.append(tangent.point.cut)
        if not self.lead.assumptions.convex:
            return cuts
        if self.report.mix:
            cuts.append(self.report.mix.cut)
        memory = self.evaluator.memory
        return cuts + (memory.cuts_by_use() if memory else [])
