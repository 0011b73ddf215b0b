"""Evidence that a constrained problem has no solution. Slow progress is none."""

from __future__ import annotations

import math

import numpy as np
import torch

from ...arrays import on_device
from ...precision import widest
from ...prox.block import Block
from ..lead import Lead
from ..notices import UNBOUNDED
from ..oracle.point import Cut, Point
from ..proof.certificate import Certifier
from ..saved import Saved, keys
from ..steps.paper.simplex_qp import simplex_qp

# Constraints cannot be met if no point does within this many times the problem's size. No solver
# can tell a set that lies further off from none. The first is for float32.
FAR = 1e3, 2.5e5
AGAIN = 4  # after a look in vain, the penalty or the distance must grow by this factor
REFINEMENTS = 12  # calls that may go into shortening the slope of a mix,
DOWNHILL = 0.25  # each this share of the violation away
RESOLVED = 1e3  # roundings of x. A smaller violation may be no more than the data's rounding


class Evidence(Saved):
    SECTION, KEYS = "feasibility", keys("penalty distance infeasible")

    def __init__(self, lead: Lead, certifier: Certifier) -> None:
        self.lead, self.certifier, self.evaluator = lead, certifier, lead.evaluator
        self.space, self.eps = self.evaluator.space, lead.iterate.finfo.eps
        self.far = FAR[self.eps < 1e-10]
        self.penalty = self.distance = 0.0  # at the last looks
        self.infeasible = False

    def look(self) -> bool:
        """Whether the problem is infeasible. Raises if it is unbounded."""
        rows, point = self.evaluator.terms.rows, self.lead.report().point
        moved, size = self.evaluator.lengths(point.x - self.lead.context.anchor, point.x)
        if moved > max(self.far * rows.length, AGAIN * self.distance):
            self._check_bounded(point, moved)
            self.distance = moved
        size, named = max(size, rows.length), point.named
        earned = named.penalty - named.shortfall
        # The multipliers grow without end on an infeasible problem, and drown the objective.
        due = earned > AGAIN * max(self.far * size * rows.slope, self.penalty)
        violated = named.distance > RESOLVED * self.eps * size
        if due and violated and self.lead.assumptions.convex:
            self.infeasible, self.penalty = self._separated(point, size), earned
        return self.infeasible

    def _check_bounded(self, point: Point, moved: float) -> None:
        """Follow the run's direction much further: the loss must keep falling, on feasible rays."""
        anchor, stretch = self.lead.context.anchor, self.far**2
        z = self.space.start(anchor.lerp(point.x, stretch))
        rows = self.evaluator.terms.rows
        rows.waived = True
        try:
            end = self.evaluator.value(z)
        finally:
            rows.waived = False
        fall = self.lead.iterate.first_F - point.reported
        on_a_ray = end.named.distance <= math.sqrt(self.eps) * stretch * moved
        if fall > 0 and on_a_ray and end.reported < point.reported - stretch * fall / 2:
            raise RuntimeError(UNBOUNDED.format(point.reported))

    def _separated(self, point: Point, size: float) -> bool:
        """A cut is a tangent of the loss plus ⟨α, r⟩. Where it exceeds the first, r is violated."""
        evaluator, rows, report = self.evaluator, self.evaluator.terms.rows, self.lead.report()
        rows.waived = True
        try:
            alone = evaluator.value(point.x)
        finally:
            rows.waived = False
        # Wolfe's method: add the cut from a little way downhill, and mix for the shortest slope.
        mix = report.mix
        cuts = [(self.certifier.flattest(mix) or mix.cut) if mix else point.cut]
        for _ in range(REFINEMENTS):
            if self._clear_radius(cut := self._shortest(cuts), alone, size) > self.far * size:
                return True
            t = DOWNHILL * point.named.distance / (evaluator.lengths(cut.slope)[0] or 1.0)
            other = evaluator.value(self.space.start(point.x.add(cut.slope, alpha=-t)))
            if math.inf == other.F:
                break
            cuts.append(other.cut)
        return False

    def _clear_radius(self, cut: Cut, alone: Point, size: float) -> float:
        """Around that point, within which no point of the hooks' domain meets the constraints."""
        y, (steepness,), best = alone.x, self.evaluator.lengths(cut.slope), 0.0
        # The cuts of a mix come from near y, where the loss may be somewhat steeper than at y.
        loss_slope = 2 * alone.steepness
        for reach in (size, self.far * size):
            # Past the projection p of a long step, the cut falls by at most ‖y − p‖ / t per unit.
            t = reach / (steepness or 1.0)
            p = self.space.join(Block.nearest, y.add(cut.slope, alpha=-t))
            (height,), (moved,) = (
                self.evaluator.numbers(cut.slope.dot(p)),
                self.evaluator.lengths(p - y),
            )
            slope = moved / t + self.eps * steepness + loss_slope
            excess = cut.offset + height - cut.error - alone.loss - slope * moved
            at_y = self.evaluator.numbers(cut.slope.dot(y))[0] + cut.offset - cut.error - alone.loss
            for above, falls in ((excess, slope), (at_y, steepness + loss_slope)):
                best = max(best, above / falls if falls else math.inf * (above > 0))
        return best

    def _shortest(self, cuts: list[Cut]) -> Cut:
        slopes = torch.stack([cut.slope for cut in cuts]).to(widest(cuts[0].slope))
        gram = self.evaluator.oracle.read(slopes @ slopes.T).reshape(len(cuts), -1)
        gram, exact = gram / (gram.max() or 1.0), torch.finfo(slopes.dtype).eps
        w = simplex_qp(gram, np.zeros(len(cuts)), np.eye(len(cuts))[0], exact, exact)
        offset, error = (w @ np.array([(cut.offset, cut.error) for cut in cuts])).tolist()
        return Cut(offset, slopes.T.mv(on_device(w, slopes)).to(cuts[0].slope), error)
