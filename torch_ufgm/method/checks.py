"""Tests a run's assumptions against its calls, and withdraws whatever a contradiction refutes.

For a convex F no cut lies above a value, and no lower bound lies above the objective. If one does,
and neither noise nor a change of F explains it, the strongest assumption in use is given up:

1. the multipliers of the named kinks, or else
2. what was recognised in the closure, or else
3. convexity itself.

A bound that used the user's ``radius``, and no multipliers, refutes the radius instead.
"""

from __future__ import annotations

import math

from .lead import Lead
from .notices import Notice
from .oracle.assumptions import Misread
from .oracle.convexity_probes import (
    FAR,
    NEAR,
    probe_at_several_scales,
    probe_off_plateau,
    seek_better_point,
)
from .oracle.point import Point
from .proof.bound import Proof
from .tolerances import MINOR

# The share by which y is scaled up to get clear of kinks. It is well above the moves that measure
# float32's noise. Raising it costs more of the target, as Ψ grows with y.
CLEARANCE = 2.0**-9


class Checks:
    """The part of a run that acts on the findings of the proof and of the assumptions."""

    def __init__(self, lead: Lead, proof: Proof) -> None:
        self.lead = lead
        self.proof = proof
        self.iterate = lead.iterate
        self.context = lead.context
        self.evaluator = self.context.evaluator
        self.assumptions = self.context.assumptions
        self.allowances = self.context.allowances
        self.hints = self.context.hints

    def review(self, before: Point) -> None:
        """Compare the calls made since y was ``before`` with the assumptions and the bounds."""
        accuracy = self.lead.report().accuracy
        suspect = self.evaluator.suspect
        consistent = self.assumptions.review(before, self.iterate.y, self.iterate.target, accuracy)
        if not consistent:
            self._give_up_an_assumption(before, suspect or before)
        findings = self.proof.findings()
        if findings.optimal_value_is_wrong:
            self.context.warn(Notice.WRONG_VALUE)
            self.hints.drop_optimal_value()
        if findings.excess:
            self._resolve_excess(findings.excess)

    def after_misfit(self) -> None:
        """Drop the bound and the cuts, after smoothed values did not fit their gradients."""
        if self.evaluator.multipliers.usable:
            self.proof.withdraw()
            self.evaluator.drop_cuts()
        else:
            self._give_up_multipliers()

    def certificate_survives(self) -> bool:
        """Whether the proof survives the noise, a search for a better point and a new reading."""
        self._move_clear_of_kinks()
        y = self.iterate.y
        self.assumptions.check_reference()
        self.allowances.measure_noise(y, self.proof.gap)
        if self.proof.suffices and self.hints.optimal_value is None:
            # A gain below half the target could pass for noise.
            gain = max(self.proof.gap, self.iterate.target / 2)
            step = 1 / self.lead.report().L
            self.iterate.offer(seek_better_point(self.evaluator, y, gain, step))
            self.review(y)
        self.measure_kinks()
        if self.proof.suffices and self.hints.optimal_value is None:
            self.evaluator.oracle.release_reserve()  # the noise at y is known
            self.test_convexity()
        oracle = self.evaluator.oracle
        if self.proof.suffices and not oracle.reader.confirm(oracle, self.iterate.y.x):
            raise Misread(self.iterate.y.F)
        return self.proof.suffices

    def test_convexity(self, is_flat: bool = False) -> None:
        """Have the rules show that F is convex, or else look for a contradiction.

        Where the objective ``is_flat`` along some direction, y may lie on a plateau.
        """
        y = self.iterate.y
        start = self.context.anchor
        self.assumptions.check_domain(y.x)
        if self.assumptions.convex and not self.assumptions.show_convexity(y):
            reach = FAR if self.proof.certifier.unpenalised else NEAR
            probe_at_several_scales(self.evaluator, y, start, self.iterate.scale, reach)
            if is_flat:
                probe_off_plateau(self.evaluator, y, start)
        self.review(y)

    def measure_before_ending(self) -> None:
        """Check that F is unchanged, and measure the noise in its values if a gap rests on them."""
        self.assumptions.check_reference()
        is_hopeless = self.allowances.noise > self.iterate.target  # an allowance is never lowered
        if self.proof.gap < math.inf and not (self.allowances.measured and is_hopeless):
            self.allowances.measure_noise(self.iterate.y, self.proof.gap)

    def measure_kinks(self) -> float:
        """Measure the rounding at kinks near y, and return it. It is 0 while there is no gap.

        A gap rests on the value at y, which such rounding may lower.
        """
        gap = self.proof.gap
        return self.allowances.measure_kinks(self.iterate.y, gap) if gap < math.inf else 0.0

    def measure_at_end_of_budget(self) -> None:
        """Measure the noise and the kinks of a run that is cut short, if it reports a gap."""
        gap = self.proof.gap
        if gap < math.inf:
            self.allowances.measure_at_end_of_budget(self.iterate.y, gap)

    def _move_clear_of_kinks(self) -> None:
        """If F is flat at y, move a little further into the flat region, where its value is exact.

        Ψ pulls y onto the kinks at the edge of that region. There rounding may hide a term that is
        larger than the target, as with an SVM that separates its data in float32.
        """
        y = self.iterate.y
        if y.gradient_norm or not y.psi:
            return
        x = self.evaluator.space.start(y.x * (1 + CLEARANCE))
        point = self.evaluator.trial(x, y, remember=False).point
        is_flat = point.F <= y.F and not point.gradient_norm
        if is_flat and point.objective - y.objective <= MINOR * self.iterate.target:
            self.lead.resume_at(point)

    def _resolve_excess(self, excess: float) -> None:
        """Find out why the bound lies above the objective by ``excess``, and remove the cause."""
        y = self.iterate.y
        self.assumptions.check_reference()
        if self.allowances.absorb(excess, y):
            return
        self.proof.withdraw()
        if self.hints.radius is None or self.evaluator.multipliers.terms:
            self._give_up_an_assumption(y, y)
        else:
            self.context.warn(Notice.WRONG_RADIUS)
            self.hints.drop_radius()

    def _give_up_an_assumption(self, before: Point, suspect: Point) -> None:
        """Give up the strongest assumption, which these points' calls contradict."""
        if self.assumptions.convex:
            if self.evaluator.multipliers.terms:
                self._give_up_multipliers()
            elif self.evaluator.oracle.reader.found:
                raise Misread(before.F)
            else:
                self.assumptions.refute(before, suspect)
        has_exact_tangent = before.smoothed_F == before.F
        self.lead.drop_cuts(before if has_exact_tangent else self.iterate.y)

    def _give_up_multipliers(self) -> None:
        """Withdraw the bound, and go on with the closure's own subgradients at its kinks."""
        self.proof.withdraw()
        self.assumptions.check_reference()  # the user may have added a term to the closure
        self.evaluator.dismiss_contradiction()
        self.lead.stop_smoothing()
