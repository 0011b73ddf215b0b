"""Makes every closure call of a run, compares it with an earlier one, and remembers its cut.

A call at x gives F(x) and a subgradient g. Along the move d from a base point b, a convex F has

    ⟨g(b), d⟩ ≤ F(x) − F(b) ≤ ⟨g(x), d⟩,

and a quadratic changes by exactly the mean of those two slopes. A change outside the interval is a
*contradiction*. The distance of the change from that mean, over the interval's width, is averaged
over the trials as the *roughness*. The evaluator records both, and other parts act on them.

All the numbers that go with one call are fetched from the device in a single wait.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from ..saved import Record, Saved, keys
from ..tolerances import IN_NOISE, ROUNDINGS
from .call import MAXIMA, SUMS, CallRecord, Mode, Totals
from .constraint_rows import ConstraintRows
from .memory import Memory
from .multipliers import Multipliers
from .point import NO_TERMS, Cut, Point, TermSummary
from .protocols import Oracle
from .row_store import RowStore

# If the gradient may have been rescaled by hand, a smoothed call's cut is lowered by this many
# times its linearisation error. Raising it covers larger rescalings, and weakens the cuts.
DOUBTED = 64

# The span in calls of the running mean of the roughness. Raising it delays a change of leader.
ROUGHNESS_CALLS = 6

# The most that one trial counts for in that mean: little more than one kink, so that two odd trials
# cannot decide. Raising it hands the lead to the cuts sooner.
ROUGHEST = 0.55

# The span in calls of the running share of trials that fail close by. Raising it makes that share
# slower to react.
FAILURE_CALLS = 16

# A failed trial is close by within this share of x's length, or of 1. A longer step may well leave
# the loss's domain. Raising it lets more failures count as a blocked line search.
CLOSE_BY = 1e-4

# After the closure has raised at a trial, points within this share of that trial's step from it
# are rejected with no call. Raising it backtracks further before the next call.
AVOIDED_SHARE = 1 / 4

# The errors of a long sum pile up, so an excess of a cut over a value is a contradiction only above
# its rounding divided by the machine epsilon to this power. Raising it overlooks larger ones.
CONTRADICTION_POWER = 1 / 3

# The default for a caller that asks for no scalars.
NOTHING: Mapping[str, Tensor] = MappingProxyType({})

# The error message for a constraint that the backward pass did not reach.
LEFT_OUT = (
    "a constraint's result was left out of the loss, so it would be ignored: add it before "
    "calling backward, as in loss = loss + constraints.at_most(value, bound)"
)


class OutOfBudget(BaseException):
    """The next closure call would overrun ``max_evals``. Like Ctrl-C, it is no fault of a trial."""


class Answer(NamedTuple):
    """A point, and the slopes along the way to it. A convex F changes by something in between."""

    point: Point
    start_slope: float  # ⟨subgradient at the base, x − base⟩
    end_slope: float  # ⟨subgradient at x, x − base⟩
    scalars: dict[str, float]  # those that the caller asked for, by its names for them
    move: Tensor  # x − base


class _Request(NamedTuple):
    """One closure call, and all that is fetched from the device with its answer."""

    x: Tensor
    mode: Mode
    memory: Memory | None  # that gets the cut
    base: Point | None = None
    move: Tensor | None = None  # x − base.x, if there is a base
    scalars: Mapping[str, Tensor] = NOTHING
    along: Mapping[str, Tensor] = NOTHING
    centers: Sequence[Tensor] = ()


class Evaluator(Saved):
    """Makes the closure calls of a run, and keeps what they show about F."""

    SECTION = "evidence"
    KEYS = keys("clamped roughness failures", overshoot="contradiction")

    def __init__(self, oracle: Oracle, space: Composite, like: Tensor) -> None:
        self.oracle = oracle
        self.space = space
        self.constraints = ConstraintRows()
        self.multipliers = Multipliers(self.constraints)
        self.call = CallRecord(self.multipliers, like)  # of the last call
        self.store: RowStore | None = None
        self.memory: Memory | None = None  # the store's cuts
        self.raised_at: list[Tensor] = []  # trials at which the closure raised, in this step
        self.contradiction = 0.0  # the most that a cut has exceeded a value, beyond all rounding
        self.suspect: Point | None = None  # the answer that showed it
        self.clamped = False  # the closure moved the parameters in such a call
        self.roughness = 0.0  # 0 if F is quadratic between points, about 1/2 across one kink
        self.failures = 0.0  # the share of recent trials that were close by, and not finite

    def forget(self) -> None:
        """Drop all that the calls have shown, because F is no longer the same."""
        self.constraints = ConstraintRows()
        self.multipliers = Multipliers(self.constraints)
        self.call.start_run(self.multipliers)
        self.dismiss_contradiction()
        self.clamped = False
        self.roughness = 0.0
        self.failures = 0.0
        self.drop_cuts()

    def begin_step(self) -> None:
        """Put the memory in the state in which a resumed run would find it."""
        if self.memory:
            self.memory.begin_step()

    def end_step(self) -> None:
        """The step has ended without an exception, so no trial needs to be avoided any longer."""
        self.raised_at.clear()

    def dismiss_contradiction(self) -> None:
        """The run has looked into the contradiction, and has acted on it."""
        self.contradiction = 0.0
        self.suspect = None

    def reset_roughness(self, roughness: float = 0.0) -> None:
        self.roughness = roughness

    def drop_cuts(self) -> None:
        if self.memory:
            self.memory.clear()

    def prepare(self, rows: int, like: Tensor) -> bool:
        """Adopt the reader's Ψ, and a memory of so many rows. Returns whether Ψ has changed."""
        changed = self.oracle.reader.space is not self.space
        self.space = self.oracle.reader.space
        if not rows:
            self.store = None
        elif changed or not self.store:
            room = self.store.rows if self.store else like.new_empty((rows, len(like)))
            self.store = RowStore(room, self.space, self.oracle.read)
        self.memory = self.store.cuts if self.store else None
        return changed

    @property
    def constrained(self) -> bool:
        """Whether the last call named a constraint."""
        return self.call.constraint_count > 0

    @property
    def calls(self) -> int:
        """The count of closure calls, over all runs."""
        return self.oracle.evaluations

    def numbers(self, *scalars: Tensor) -> list[float]:
        """The scalars on the host, each summed over the shards, in one wait."""
        return self.oracle.read(*scalars).tolist()

    def lengths(self, *vectors: Tensor) -> list[float]:
        """The Euclidean lengths of vectors that are sharded like x, in one wait."""
        return np.sqrt(self.oracle.read(*[x.dot(x) for x in vectors])).tolist()

    def gradient_length(self, point: Point, step: float) -> float:
        """The length of the gradient mapping: of a prox-gradient move, divided by its ``step``."""
        moved = self.space.prox(point.x.add(point.cut.slope, alpha=-step), step)
        (distance,) = self.lengths(point.x - moved)
        return distance / step

    def trial(
        self,
        x: Tensor,
        base: Point,
        *,
        scalars: Mapping[str, Tensor] = NOTHING,
        along: Mapping[str, Tensor] = NOTHING,
        centers: Sequence[Tensor] = (),
        remember: bool = True,
        mode: Mode = Mode.PLAIN,
        move: Tensor | None = None,
    ) -> Answer:
        """Try x, coming from ``base``. F is inf if the answer is of no use.

        The ``scalars``, and the move's products with the vectors ``along``, are fetched in the same
        wait for the device, and come back in the answer under their names. So are the cuts'
        products with ``centers``, which the memory keeps. A caller that has ``x − base.x`` passes
        it as ``move``.
        """
        if self.raised_at and self._would_raise_again(x, base):
            unknown = dict.fromkeys([*scalars, *along], math.nan)
            return Answer(_failed_point(x), 0.0, 0.0, unknown, x)
        memory = self.memory if remember else None
        try:
            answer = self._ask(_Request(x, mode, memory, base, move, scalars, along, centers))
        except Exception:
            self.raised_at.append(x)
            raise
        failed_close_by = math.inf == answer.point.F and self._is_close_by(x, base)
        sample = 1.0 if failed_close_by else 0.0
        self.failures += (sample - self.failures) / FAILURE_CALLS
        return answer

    def value(self, x: Tensor, remember: bool = False, mode: Mode = Mode.PLAIN) -> Point:
        """A call with nothing to compare it with."""
        return self._ask(_Request(x, mode, self.memory if remember else None)).point

    def with_exact_tangent(self, point: Point) -> Point:
        """The point itself, or a plain call there if its cut came from smoothed kinks."""
        smoothed = point.terms.linearisation_error or point.terms.proximal_term
        return self.value(point.x) if smoothed else point

    def _would_raise_again(self, x: Tensor, base: Point) -> bool:
        """Whether x is close to a trial of this step at which the closure raised."""
        for raised in self.raised_at:
            from_x, from_base = self.lengths(x - raised, base.x - raised)
            if from_x < AVOIDED_SHARE * from_base:
                return True
        return False

    def _is_close_by(self, x: Tensor, base: Point) -> bool:
        distance, base_length = self.lengths(x - base.x, base.x)
        return distance <= CLOSE_BY * max(base_length, 1.0)

    def _ask(self, request: _Request) -> Answer:
        """Call the closure, and fetch all the numbers that go with its answer in one wait."""
        x = request.x
        base = request.base
        memory = request.memory
        with self.call.recording(request.mode):
            F, g = self.oracle(x)
        wanted = {
            "loss": F,
            "psi": self.space.value(x),
            "slope_dot_x": g.dot(x),
            "size_of_products": torch.linalg.vector_norm(g * x, 1),
            "squared_gradient": g.dot(g),
        }
        move = x
        if base:
            move = x - base.x if request.move is None else request.move
            wanted["start_slope"] = base.cut.slope.dot(move)
            wanted["end_slope"] = g.dot(move)
        extra = {}
        for name, vector in request.along.items():
            extra[name] = vector.dot(move)
        extra.update(request.scalars)
        staged = memory.stage(g, request.centers) if memory else []
        totals = self.call.finish()
        if totals:
            wanted.update(self._term_scalars(totals))
        numbers, scalars, products = self._fetch(wanted, extra, staged)

        point = self._point(request, g, numbers)
        start_slope = numbers["start_slope"] if base else 0.0
        end_slope = numbers["end_slope"] if base else 0.0
        if not point:
            if memory:
                memory.abandon()
            return Answer(_failed_point(x), start_slope, 0.0, scalars, move)
        answer = Answer(point, start_slope, end_slope, scalars, move)
        if base:
            self._compare(base, answer)
        if memory:
            self._remember(memory, request, point, products)
        return answer

    def _term_scalars(self, totals: Totals) -> dict[str, Tensor]:
        """A call's totals over its named terms, ready to be read by all ranks together."""
        scalars = dict(zip(SUMS, totals.sums.unbind(), strict=True))
        if totals.checksum is not None:
            scalars["checksum"] = totals.checksum
        if self.oracle.shards > 1:  # like the loss, the sums are averaged over the ranks
            averaged = torch.stack(list(scalars.values())) / self.oracle.shards
            scalars = dict(zip(scalars, averaged.unbind(), strict=True))
        if totals.maxima is not None:
            scalars.update(zip(MAXIMA, self.oracle.largest(totals.maxima).unbind(), strict=True))
        return scalars

    def _fetch(
        self, own: dict[str, Tensor], extra: dict[str, Tensor], staged: list[Tensor]
    ) -> tuple[dict[str, float], dict[str, float], np.ndarray]:
        """Read two sets of scalars by name, and the memory's products, in one wait."""
        read = self.oracle.read(torch.stack([*own.values(), *extra.values()]), *staged)
        count = len(own) + len(extra)
        values = read[:count].tolist()
        own_values = dict(zip(own, values, strict=False))
        extra_values = dict(zip(extra, values[len(own) :], strict=True))
        return own_values, extra_values, read[count:]

    def _point(self, request: _Request, g: Tensor, numbers: dict[str, float]) -> Point | None:
        """The point and its cut, from the numbers of a call; None if any is not finite."""
        terms = _summary(numbers) if "value" in numbers else NO_TERMS
        loss = numbers["loss"]
        psi = numbers["psi"]
        psi_size = 0.0 if math.isnan(psi) else abs(psi)
        size = numbers["size_of_products"]
        size += abs(loss) + terms.penalty + abs(terms.linearisation_error) + psi_size
        F = loss + terms.penalty
        height = numbers["slope_dot_x"] + terms.linearisation_error  # of F above the cut's offset
        may_be_rescaled = self.multipliers.misfits and not self.multipliers.loss_is_unscaled
        if may_be_rescaled and request.mode is not Mode.PLAIN:
            height += DOUBTED * abs(terms.linearisation_error)
        if not math.isfinite(size + numbers["squared_gradient"] + terms.proximal_term + height):
            return None
        cut = Cut(F - height, g, ROUNDINGS * self.oracle.precision * size)
        gradient_norm = math.sqrt(numbers["squared_gradient"])
        return Point(request.x, F, psi, cut, gradient_norm, terms, self.call.flat_duals())

    def _compare(self, base: Point, answer: Answer) -> None:
        """Note how far the cut at either of two points lies above the value at the other."""
        point = answer.point
        change = point.F - base.F
        above_point = 0.0
        above_base = 0.0
        # With a multiplier above its penalty weight, a true cut may exceed F.
        if base.terms.multiplier_ratio <= 1:
            above_point = answer.start_slope - change - base.terms.linearisation_error
        if point.terms.multiplier_ratio <= 1:
            above_base = change - answer.end_slope - point.terms.linearisation_error
        excess = max(above_point, above_base)
        if excess > 0:
            self._note_excess(point, excess, point.cut.error + base.cut.error)

    def _remember(
        self, memory: Memory, request: _Request, point: Point, products: np.ndarray
    ) -> None:
        """Keep the staged cut if it is below F, and check all cuts where that costs no pass."""
        if point.terms.faults or point.terms.multiplier_ratio > 1:
            memory.abandon()
            return
        memory.commit(products, point.cut, point.duals)
        for known in (point, request.base):
            for center in request.centers:
                if known and known.x is center:
                    self.check_cuts(memory, known, point)
                    break

    def _note_excess(self, newest: Point, excess: float, rounding: float) -> None:
        """Record a cut's excess over a value, seen in the call ``newest``, if it is the worst."""
        contradiction = excess - rounding * self.oracle.precision**-CONTRADICTION_POWER
        if contradiction > self.contradiction:
            self.clamped = self.clamped or self.oracle.moved(newest.x)
            self.contradiction = contradiction
            self.suspect = newest

    def check_cuts(self, memory: Memory, point: Point, newest: Point) -> None:
        """Note if any cut is above F at ``point``. The call ``newest`` is then the suspect."""
        count = memory.count
        errors = memory.errors[:count] + point.cut.error
        excess = memory.offsets[:count] + memory.products(point.x).sum(0) - point.F - errors
        worst = excess.argmax()
        if excess[worst] > 0:
            self._note_excess(newest, float(excess[worst]), float(errors[worst]))
            memory.widen_errors(np.maximum(excess, 0.0))  # certificates discount what was seen

    def update_roughness(self, base: Point, answer: Answer, misled: bool = False) -> None:
        """Add a trial to the roughness: how far F's change was from the mean of its two slopes.

        Very many kinks look smooth along one step, but they often mislead a quadratic model. So a
        trial in which the model was ``misled`` counts as rough, whatever its slopes.
        """
        point = answer.point
        change = point.smoothed_F - base.smoothed_F
        slope_increase = answer.end_slope - answer.start_slope
        deviation = 2 * change - answer.start_slope - answer.end_slope
        is_resolved = slope_increase > IN_NOISE * (point.cut.error + base.cut.error)
        # A step into ever higher curvature, as an exponential's, was too long and shows no kink.
        overshot = deviation < 0 < change
        if math.inf > change and is_resolved and not overshot:
            sample = ROUGHEST if misled else min(abs(deviation) / slope_increase, ROUGHEST)
            self.roughness += (sample - self.roughness) / ROUGHNESS_CALLS

    def _parts(self) -> list[Saved]:
        stores = [self.store] if self.store else []
        return [self.multipliers, self.constraints, self.call, *stores]

    def save(self, record: Record) -> None:
        super().save(record)
        for part in self._parts():
            part.save(record)

    def load(self, record: Record) -> None:
        super().load(record)
        for part in self._parts():
            part.load(record)


def _summary(numbers: dict[str, float]) -> TermSummary:
    """What the named terms contribute to a call. Raises if a constraint was left out."""
    violation = numbers.get("violation", 0.0)
    if math.isinf(violation) and math.isfinite(numbers["loss"] + numbers["penalty"]):
        raise RuntimeError(LEFT_OUT)
    return TermSummary(
        linearisation_error=numbers["value"] - numbers["linearised"],
        proximal_term=numbers["twice_proximal_term"] / 2,
        penalty=numbers["penalty"],
        faults=-numbers["minus_faults"],
        checksum=numbers.get("checksum", 0.0),
        violation=violation,
        distance=numbers.get("distance", 0.0),
        multiplier_ratio=numbers.get("multiplier_ratio", 0.0),
        loss=numbers["loss"],
    )


def _failed_point(x: Tensor) -> Point:
    """The point for a call with no finite answer. Its cut is -inf, so the slope is not used."""
    return Point(x, math.inf, 0.0, Cut(-math.inf, x, 0.0))
