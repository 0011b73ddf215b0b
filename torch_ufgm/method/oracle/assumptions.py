"""Tracks the two assumptions of a run: that F stays the same function, and that it is convex.

F has changed if a second call at a known point gives another value, beyond the allowance for noise.
F is not convex if a cut lies above a value,

    F(a) + ⟨∇F(a), b − a⟩ > F(b),

and neither a change of F nor noise explains that. The evaluator records such contradictions, and
only this module draws conclusions from them. It also checks that the user's own sets are convex.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...tensors.pseudorandom import signs
from ..composite import Composite
from ..notices import Notice
from ..saved import Record, Saved, keys
from ..tolerances import IN_NOISE, MINOR
from .allowances import Allowances
from .convexity_probes import penalty_is_convex_between
from .evaluator import Evaluator
from .gradient_check import FAULTY, fit_of_gradient
from .point import Point

# A mean of feasible points may be off a user's set by √(machine epsilon) times its length, plus the
# least float to this power, as a prox may leave zero that far off. Raising it allows less.
SET_FLOOR_POWER = 0.25


class Changed(Exception):
    """F is no longer the function that the run describes."""

    def __init__(self, F: float) -> None:
        self.F = F  # its new value at a known point


class Reweighted(Changed):
    """The closure has its old value at x, but its penalty there has other weights."""

    def __init__(self, F: float, x: Tensor) -> None:
        super().__init__(F)
        self.x = x


class Misread(Changed):
    """What was recognised in the closure does not hold, though the closure has not changed."""


class Assumptions(Saved):
    """What a run believes about F and Ψ's domain, and the checks of those beliefs."""

    SECTION = "accuracy"
    KEYS = keys(
        "convexity_is_shown",
        witness_F="reference_loss",
        witness_level="reference_checksum",
        witnessed="reference_moved",
    )
    BELIEFS = keys("convex convex_domain", wary="checks_due")  # these outlast a run

    def __init__(
        self, evaluator: Evaluator, allowances: Allowances, warn: Callable[[Notice], None]
    ) -> None:
        self.evaluator = evaluator
        self.allowances = allowances
        self.warn = warn
        self.convex = True  # nothing has shown otherwise
        self.convexity_is_shown = False  # by the rules, for this run's F
        self.convex_domain = True  # averages of feasible points have been feasible
        self.checks_due = 0  # steps that must still check F before they begin
        self.has_user_operators = not all(block.trusted for block in self.space.blocks)
        self.reference: Tensor | None = None  # an early point, at which F is checked again
        self.reference_loss = math.nan  # the closure's value there
        self.reference_checksum = math.nan  # of the constraints' values there
        self.reference_moved = False  # it is no longer x₀, which is often 0, where changes hide

    @property
    def space(self) -> Composite:
        return self.evaluator.space

    def begin(self, y: Point) -> None:
        """Start a run at y, which becomes the reference point."""
        self._set_reference(y)
        self.reference_moved = False
        self.convexity_is_shown = False

    def _set_reference(self, y: Point) -> None:
        self.reference = y.x
        self.reference_loss = y.loss
        self.reference_checksum = y.terms.checksum

    def has_contradiction(self, target: float, accuracy: float) -> bool:
        """Whether a cut has exceeded a value by enough to matter.

        Once F is known to be nonconvex no proof is at stake, so an excess matters only if it would
        mislead steps that work at this ``accuracy``.
        """
        if not self.evaluator.contradiction:
            return False
        harmless = MINOR * (target if self.convex else max(target, accuracy))
        return self.evaluator.contradiction > self.allowances.of_contradiction(harmless)

    def check_before_step(self, y: Point, ended: bool) -> None:
        """Check that F is unchanged, if a check is due or the run had ``ended``."""
        if self.checks_due:
            self.check_unchanged(y)
            self.checks_due -= 1
        elif ended:
            self.check_reference()

    def check_reference(self) -> None:
        """Call at the reference point again. Raises ``Changed`` if the answer differs."""
        assert self.reference is not None
        self._check_at(self.reference, self.reference_loss, self.reference_checksum)

    def check_unchanged(self, point: Point) -> None:
        """Call at the point again. Raises ``Changed`` if the answer differs."""
        self._check_at(point.x, point.loss, point.terms.checksum)

    def _check_at(self, x: Tensor, loss: float, checksum: float) -> None:
        reader = self.evaluator.oracle.reader
        if reader.found and not reader.untested:  # a weight can change where its term is zero
            reader.read_next_call()
        again = self.evaluator.value(x)
        same = abs(again.loss - loss) <= self.allowances.of_repeat(again)
        rounding = IN_NOISE * self.evaluator.oracle.precision * math.sqrt(checksum)
        if not same or abs(again.terms.checksum - checksum) > rounding:
            raise Changed(again.F)
        if reader.changed:
            raise Reweighted(again.F, x)

    def repeats(self, x: Tensor) -> bool:
        """Whether two calls at x give the same value, up to rounding."""
        first = self.evaluator.value(x)
        second = self.evaluator.value(x)
        return abs(second.F - first.F) <= IN_NOISE * first.cut.error

    def review(self, before: Point, y: Point, target: float, accuracy: float) -> bool:
        """Whether the calls of a step from ``before`` to y fit a convex F, up to noise.

        Raises ``Changed`` if a change of F explains a contradiction.
        """
        if self.has_contradiction(target, accuracy):
            self._rule_out_change(before, y)
            is_noise = self.convex and self.allowances.absorb(self.evaluator.contradiction, y)
            self.evaluator.dismiss_contradiction()
            return is_noise
        if not self.reference_moved and self.reference_loss != y.loss and y.gradient_norm:
            self._set_reference(y)
            self.reference_moved = True
        return True

    def _rule_out_change(self, before: Point, y: Point) -> None:
        """After a contradiction, call again at the points where a change of F would show."""
        if not self.convex:
            # Contradictions are to be expected, so a call is worth it only if nothing was gained.
            if not y.F < before.F:
                self.check_unchanged(before)
            return
        self.check_unchanged(before)
        if self.reference_loss != before.loss:
            self.check_reference()
        if not self.reference_moved and self.evaluator.suspect:  # at zero, all batches may agree
            self.check_unchanged(self.evaluator.suspect)

    def show_convexity(self, y: Point) -> bool:
        """Whether the rules of convex programming show convexity, by a reading that holds at y."""
        if not (self.convexity_is_shown or self.has_user_operators):
            oracle = self.evaluator.oracle
            self.convexity_is_shown = oracle.reader.shows_convexity(oracle, y.x)
        return self.convexity_is_shown

    def refute(self, before: Point, suspect: Point) -> None:
        """Give up convexity, which the calls at these two points contradict beyond their noise.

        A nonconvex loss is normal. Any other cause is likely to be a mistake, and gets a warning.
        """
        evaluator = self.evaluator
        if evaluator.clamped:
            self.give_up_convexity(Notice.CLAMPED)
        elif any(fit_of_gradient(evaluator, point) in FAULTY for point in (suspect, before)):
            self.distrust_gradient()
        elif evaluator.constrained and not penalty_is_convex_between(evaluator, before, suspect):
            self.give_up_convexity(Notice.CONSTRAINT_NOT_CONVEX)
        self.convex = False
        evaluator.dismiss_contradiction()

    def distrust_gradient(self) -> None:
        """The closure's gradient does not fit its values, so its cuts prove nothing."""
        self.give_up_convexity(Notice.CLAMPED if self.evaluator.clamped else Notice.WRONG_GRADIENT)

    def give_up_convexity(self, notice: Notice) -> None:
        """Treat F as nonconvex from here on, and warn with the notice that says why."""
        self.convex = False
        self.warn(notice)

    def require_checks(self, steps: int) -> None:
        """Have at least so many of the next steps check that F is unchanged before they begin."""
        self.checks_due = max(self.checks_due, steps)

    def release_reference(self, x: Tensor) -> None:
        """Stochastic steps start at x. They need no reference point, so its memory is freed."""
        self.reference = x

    def mean_leaves_domain(self, *points: Tensor) -> bool:
        """Whether the mean of feasible points is off a user's set. If so, give up convexity."""
        if not self.has_user_operators:
            return False
        mean = torch.stack(points).mean(0)
        distance, length = self.evaluator.lengths(self.space.start(mean) - mean, mean)
        finfo = torch.finfo(mean.dtype)
        is_outside = distance > math.sqrt(finfo.eps) * length + finfo.tiny**SET_FLOOR_POWER
        if is_outside:
            self.convex_domain = False
            self.give_up_convexity(Notice.NOT_A_CONVEX_SET)
        return is_outside

    def check_domain(self, x: Tensor) -> None:
        """Test a user's set on the means of feasible points far from x.

        Opposite points show a hollow set, such as a sphere. Points whose large entries differ show
        a limit on the number of nonzeros.
        """
        if not self.has_user_operators:
            return
        move = signs(x) * (x.abs() + x.abs().mean())
        first = self.space.start(x + move)
        for other in (x - move, move.roll(1)):
            self.mean_leaves_domain(first, self.space.start(other))

    def save(self, record: Record) -> None:
        assert self.reference is not None
        super().save(record)
        record.vectors["witness"] = self.reference

    def load(self, record: Record) -> None:
        super().load(record)
        self.reference = record.vectors["witness"]
