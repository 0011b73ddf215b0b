"""Is F still the same function, and is it convex?

Only this file answers those questions. The evaluator brings it the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered, signs
from ..composite import Composite
from ..notices import Notice
from ..saved import Record, Saved, keys
from ..tolerances import IN_NOISE, MINOR
from .allowances import Allowances
from .evaluator import Evaluator
from .point import Point

NEAR_ORIGIN = 2.0**-20  # a network is nearly flat at this multiple of its weights
FAR_RADII = 0.5, 2.0, 8.0  # times each entry of x
PROBE_GAIN = 4  # a probe aims this many times lower than it must get,
AIMS = 4  # and takes this many proxes to find the step for that


class Changed(Exception):
    """F is no longer the function that the run describes."""

    def __init__(self, F: float) -> None:
        self.F = F  # its new value at a known point


class Misread(Changed):
    """What was recognised in the closure does not hold, though its values may be as they were."""


class Assumptions(Saved):
    SECTION = "accuracy"
    KEYS = keys(
        witness_F="reference_loss", witness_level="reference_checksum", witnessed="reference_moved"
    )
    BELIEFS = keys("convex convex_domain", wary="checks_due")  # these outlast a run

    def __init__(
        self, evaluator: Evaluator, allowances: Allowances, warn: Callable[[Notice], None]
    ) -> None:
        self.evaluator = evaluator
        self.allowances = allowances
        self.warn = warn
        self.convex = True  # nothing has shown otherwise
        self.convex_domain = True  # averages of feasible points have been feasible
        self.checks_due = 0  # steps that must still check F before they begin
        self.own_blocks = [block for block in self.space.blocks if not block.trusted]

    @property
    def space(self) -> Composite:
        return self.evaluator.space

    def begin(self, y: Point) -> None:
        """Start a run at y, which becomes the reference point."""
        self._watch(y)
        self.reference_moved = False  # it starts at x₀, which is often 0, where changes hide

    def _watch(self, y: Point) -> None:
        """The reference is an early point, where F is checked again."""
        self.reference, self.reference_loss, self.reference_checksum = y.x, y.loss, y.terms.checksum

    def has_contradiction(self, target: float, aim: float) -> bool:
        """Once no proof is at stake, a contradiction counts only if it would mislead steps."""
        harmless = MINOR * (target if self.convex else max(target, aim))
        return self.evaluator.contradiction > self.allowances.of_contradiction(harmless)

    def check_before_step(self, y: Point, ended: bool) -> None:
        if self.checks_due:
            self.check_unchanged(y)
            self.checks_due -= 1
        elif ended:
            self.check_reference()

    def check_reference(self) -> None:
        self._check_at(self.reference, self.reference_loss, self.reference_checksum)

    def check_unchanged(self, point: Point) -> None:
        self._check_at(point.x, point.loss, point.terms.checksum)

    def _check_at(self, x: Tensor, loss: float, checksum: float) -> None:
        reader = self.evaluator.oracle.reader
        if reader.found:  # a weight can change where its term is zero
            reader.read_next_call()
        again = self.evaluator.value(x)
        same = abs(again.loss - loss) <= self.allowances.of_repeat(again)
        rounding = IN_NOISE * self.evaluator.oracle.precision * math.sqrt(checksum)
        if not same or abs(again.terms.checksum - checksum) > rounding:
            raise Changed(again.F)
        if reader.found and reader.changed:
            raise Misread(again.F)

    def repeats(self, x: Tensor) -> bool:
        first, again = (self.evaluator.value(x) for _ in range(2))
        return abs(again.F - first.F) <= IN_NOISE * first.cut.error

    def review(self, before: Point, y: Point, target: float, aim: float) -> bool:
        """After a step from ``before``: whether the calls fit a convex F; or ``Changed``."""
        evaluator = self.evaluator
        if not self.has_contradiction(target, aim):
            if not self.reference_moved and self.reference_loss != y.loss and y.gradient_norm:
                self._watch(y)
                self.reference_moved = True
            return True
        # Once F is known to be nonconvex, a call to see if it has changed is worth it only if the
        # step gained nothing.
        if self.convex or not y.F < before.F:
            self.check_unchanged(before)
        if self.convex and self.reference_loss != before.loss:
            self.check_reference()
        if self.convex and not self.reference_moved and (suspect := evaluator.suspect):
            self.check_unchanged(suspect)  # at zero, all batches may agree
        holds = self.convex and self.allowances.absorb(evaluator.contradiction, y)
        evaluator.dismiss_contradiction()
        return holds

    def refute(self) -> None:
        """The closure's values and gradients contradict each other, and noise is not why."""
        if self.evaluator.clamped:
            self.give_up_convexity(Notice.CLAMPED)
        elif self.evaluator.constrained:
            self.give_up_convexity(Notice.CONSTRAINT_NOT_CONVEX)
        else:
            self.give_up_convexity(Notice.NOT_CONVEX)

    def give_up_convexity(self, notice: Notice) -> None:
        self.convex = False
        self.warn(notice)

    def require_checks(self, steps: int) -> None:
        """Have at least so many of the next steps check that F is unchanged before they begin."""
        self.checks_due = max(self.checks_due, steps)

    def release_reference(self, x: Tensor) -> None:
        """Stochastic steps start at x. They need no reference point, so its memory is freed."""
        self.reference = x

    def seek_better_point(self, y: Point, doubt: float, step: float) -> Point:
        """Look for a point that a certificate would not survive. Returns the best one tried."""
        base, origin = self.evaluator.with_exact_tangent(y), self.space.start(y.x * NEAR_ORIGIN)
        self.evaluator.trial(origin, base, centers=[origin, y.x])
        return y if (best := self.probe(base, doubt, step)) is base else best

    def probe_far_away(self, y: Point, length: float) -> None:
        """Call far from y. A curve fit is often convex near its minimum, and nowhere else."""
        evaluator, base = self.evaluator, self.evaluator.with_exact_tangent(y)
        size = y.x.abs().where(y.x != 0, length / math.sqrt(self.space.size))
        for seed, way in enumerate((1, -1)):
            last, move = base, scattered(y.x, seed) * size
            for radius in FAR_RADII:
                x = self.space.start(y.x.add(move, alpha=way * radius))
                if math.inf == (last := evaluator.trial(x, last, centers=[x, y.x]).point).F:
                    break

    def probe(self, y: Point, doubt: float, step: float) -> Point:
        """The better of y and a point on its own prox path, which no stale cut can mislead.

        If F is smooth and y is not stationary, that point is lower by more than ``doubt``.
        """
        evaluator, space, base = self.evaluator, self.space, self.evaluator.with_exact_tangent(y)
        slope = base.cut.slope
        for _ in range(AIMS):
            x = space.mirror(y.x, slope, step)
            along, psi = evaluator.numbers(slope.dot(y.x - x), space.value(x))
            if not (predicted := along + y.psi - psi) > 0:
                break
            step *= min(max(PROBE_GAIN * doubt / predicted, 1e-6), 1e2)
        probe = evaluator.trial(x, base, centers=[x]).point
        return probe if probe.objective < y.objective else y

    def mean_leaves_domain(self, *points: Tensor) -> bool:
        """Whether an average of feasible points is off a user's set, which is then nonconvex."""
        if not self.own_blocks:
            return False
        x = torch.stack(points).mean(0)
        off, size = self.evaluator.lengths(self.space.start(x) - x, x)
        finfo = torch.finfo(x.dtype)
        if strays := off > math.sqrt(finfo.eps) * size + finfo.tiny**0.25:
            self.convex = self.convex_domain = False
            self.warn(Notice.NOT_A_CONVEX_SET)
        return strays

    def check_domain(self, x: Tensor) -> None:
        """Try means of far points. Opposite ones show a hollow, unlike ones a sparsity pattern."""
        if self.own_blocks:
            push = signs(x) * (x.abs() + x.abs().mean())
            first = self.space.start(x + push)
            for other in (x - push, push.roll(1)):
                self.mean_leaves_domain(first, self.space.start(other))

    def save(self, record: Record) -> None:
        super().save(record)
        record.vectors["witness"] = self.reference

    def load(self, record: Record) -> None:
        super().load(record)
        self.reference = record.vectors["witness"]
