"""Every closure call passes through here: it is compared with an earlier one, and remembered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from ..saved import Record, Saved, keys
from ..tolerances import IN_NOISE, ROUNDINGS
from .memory import Memory
from .point import NO_TERMS, Cut, Point, TermSummary
from .terms import Mode, Terms

DOUBTED = 64  # shortfalls, by which a cut is lowered if the gradient may have been rescaled by hand
ROUGHNESS_CALLS = 6  # the span of the running mean of the roughness,
ROUGHEST = 0.55  # in which no trial counts for much more than a kink, so two odd ones cannot decide
FAILURE_CALLS = 16  # the span of the running share of trials that fail close by:
CLOSE_BY = 1e-4  # within this share of x's length, or of 1. A long step may well leave a domain

LEFT_OUT = (
    "a constraint's result was left out of the loss, so it would be ignored: add it before "
    "calling backward, as in loss = loss + constraints.at_most(value, bound)"
)


class OutOfBudget(BaseException):
    """The next closure call would overrun ``max_evals``. Like Ctrl-C, it is no fault of a trial."""


class Reader(Protocol):
    """Recognises kinks and penalties in the closure. The oracle leaves such a penalty out of F."""

    changed: bool  # the last reading differed from the one in force
    space: Composite  # Ψ, with the penalty

    @property
    def entries(self) -> int: ...

    @property
    def found(self) -> bool: ...

    def read_next_call(self) -> None: ...

    def disallow(self) -> None: ...

    def accept(self) -> None: ...

    def forget(self) -> None: ...

    def save(self, record: Record) -> None: ...

    def load(self, record: Record) -> None: ...


class Oracle(Protocol):
    evaluations: int
    precision: float  # the machine epsilon of its answers
    shards: int
    limit: float  # the count of evaluations that the budget allows
    refusal: Exception | None  # why torch rejected the last point, if it did

    @property
    def reader(self) -> Reader: ...

    @property
    def alone(self) -> bool:
        """Whether no other process shares the problem."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), to be passed through ``read``, and a subgradient."""

    @property
    def layout(self) -> Any:
        """The parameters themselves, which stochastic steps work on."""

    def sample(self, keep: bool) -> Tensor:
        """The loss at the parameters, whose gradients it leaves; with ``keep``, adds to."""

    def moved(self, x: Tensor) -> bool:
        """Whether the last call, at x, left the parameters elsewhere."""

    def read(self, *tensors: Tensor) -> np.ndarray:
        """Bring tensors to the host in one wait, as one float64 array, summed over shards."""

    def agree(self, tensor: Tensor) -> Tensor:
        """What ``read`` would give, left on the device."""

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over all ranks, in the form that ``read`` gives back unchanged."""

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over shards, left on the device."""

    def gather(self, columns: Tensor) -> tuple[np.ndarray, slice]:
        """A matrix with a column for some entries of x, joined over shards; and our columns."""


class Answer(NamedTuple):
    """A point, and the slopes along the way to it. A convex F changes by something in between."""

    point: Point
    start_slope: float  # ⟨subgradient at the base, x − base⟩
    end_slope: float  # ⟨subgradient at x, x − base⟩
    scalars: list[float]
    move: Tensor  # x − base


class Evaluator(Saved):
    SECTION, KEYS = "evidence", keys("clamped roughness failures", overshoot="contradiction")

    def __init__(self, oracle: Oracle, space: Composite, like: Tensor) -> None:
        self.terms = Terms(like)
        self.oracle, self.space = oracle, space
        self.memory: Memory | None = None
        self.raised_at: list[Tensor] = []  # trials at which the closure raised, in this step
        self.forget()

    def forget(self) -> None:
        self.contradiction = 0.0  # the most that a cut has exceeded a value, beyond all rounding
        self.suspect: Point | None = None  # the answer that showed it
        self.clamped = False  # the closure moved the parameters in such a call
        self.roughness = 0.0  # 0 if F is quadratic between points, about 1/2 across one kink
        self.failures = 0.0  # the share of recent trials that were close by, and not finite
        self.terms.forget()
        self.drop_cuts()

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
        """Take up the reader's Ψ, and a memory of so many rows. Whether that Ψ is another."""
        changed, self.space = self.oracle.reader.space is not self.space, self.oracle.reader.space
        if not rows:
            self.memory = None
        elif changed or not self.memory:
            room = self.memory.rows if self.memory else like.new_empty((rows, len(like)))
            self.memory = Memory(room, self.space, self.oracle.read)
        return changed

    @property
    def calls(self) -> int:
        return self.oracle.evaluations

    def numbers(self, *scalars: Tensor) -> list[float]:
        return self.oracle.read(*scalars).tolist()

    def lengths(self, *vectors: Tensor) -> list[float]:
        return np.sqrt(self.oracle.read(*(x.dot(x) for x in vectors))).tolist()

    def gradient_length(self, point: Point, t: float) -> float:
        """With a prox, the length of a prox-gradient step t over t stands in for it."""
        return (
            self.lengths(point.x - self.space.prox(point.x.add(point.cut.slope, alpha=-t), t))[0]
            / t
        )

    def trial(
        self,
        x: Tensor,
        base: Point,
        *scalars: Tensor,
        along: Sequence[Tensor] = (),
        centers: Sequence[Tensor] = (),
        remember: bool = True,
        mode: Mode = Mode.PLAIN,
        move: Tensor | None = None,
    ) -> Answer:
        """Try x, coming from ``base``. F is inf if the answer is of no use.

        The move's products with the vectors ``along``, then ``scalars``, and the cuts' products
        with ``centers`` are fetched in the same wait. A caller that has ``x − base.x`` passes it.
        """
        for raised in self.raised_at:
            apart, stride = self.lengths(x - raised, base.x - raised)
            if apart < stride / 4:  # a retry would only raise again
                return Answer(_nowhere(x), 0.0, 0.0, [math.nan] * (len(along) + len(scalars)), x)
        try:
            answer = self._ask(
                x, base, scalars, centers, self.memory if remember else None, mode, along, move
            )
        except Exception:
            self.raised_at.append(x)
            raise
        if failed := math.inf == answer.point.F:
            stride, size = self.lengths(x - base.x, base.x)
            failed = stride <= CLOSE_BY * max(size, 1.0)
        self.failures += (failed - self.failures) / FAILURE_CALLS
        return answer

    def value(self, x: Tensor, remember: bool = False, mode: Mode = Mode.PLAIN) -> Point:
        """A call with nothing to compare it with."""
        return self._ask(x, None, (), (), self.memory if remember else None, mode).point

    def with_exact_tangent(self, point: Point) -> Point:
        """The point with a true tangent."""
        return (
            self.value(point.x)
            if point.terms.linearisation_error or point.terms.proximal_term
            else point
        )

    def _ask(
        self,
        x: Tensor,
        base: Point | None,
        scalars: Sequence[Tensor],
        centers: Sequence[Tensor],
        memory: Memory | None,
        mode: Mode,
        along: Sequence[Tensor] = (),
        move: Tensor | None = None,
    ) -> Answer:
        with self.terms.recording(mode):
            F, g = self.oracle(x)
        own = [F, self.space.value(x), g.dot(x), torch.linalg.vector_norm(g * x, 1), g.dot(g)]
        if move is None:
            move = x - base.x if base else x
        if base:
            own += [base.cut.slope.dot(move), g.dot(move), *(v.dot(move) for v in along)]
        own += scalars
        staged = memory.stage(g, centers) if memory else []
        reading = self._reading()
        read = self.oracle.read(torch.stack(own + reading), *staged)
        value, psi, height, size, gradient_norm, *rest = read[: len(own)].tolist()
        start_slope, end_slope, *rest = rest if base else [0.0, 0.0, *rest]
        end = len(own) + len(reading)
        summary, products = NO_TERMS, read[end:]
        if reading:
            total, earned, charge, penalty, faults, *of_rows = read[len(own) : end].tolist()
            if of_rows and math.isinf(of_rows[-3]) and math.isfinite(value + penalty):
                raise RuntimeError(LEFT_OUT)
            summary = TermSummary(total - earned, charge / 2, penalty, -faults, *of_rows)._replace(
                loss=value
            )

        size += (
            abs(value)
            + summary.penalty
            + abs(summary.linearisation_error)
            + (0.0 if math.isnan(psi) else abs(psi))
        )
        value, height = value + summary.penalty, height + summary.linearisation_error
        if self.terms.misfits and not self.terms.to_scale and mode is not Mode.PLAIN:
            height += DOUBTED * abs(summary.linearisation_error)
        cut = Cut(value - height, g, ROUNDINGS * self.oracle.precision * size)
        if not math.isfinite(size + gradient_norm + summary.proximal_term + height):
            if memory:
                memory.abandon()
            return Answer(_nowhere(x), start_slope, 0.0, rest, move)
        point = Point(
            x, value, psi, cut, math.sqrt(gradient_norm), summary, self.terms.flat_duals()
        )
        if base:
            change = value - base.F
            below = (
                start_slope - change - base.terms.linearisation_error
                if base.terms.multiplier_ratio <= 1
                else 0.0
            )
            above = (
                change - end_slope - summary.linearisation_error
                if summary.multiplier_ratio <= 1
                else 0.0
            )
            self._note(point, max(below, above), cut.error + base.cut.error)
        if memory and (summary.faults or summary.multiplier_ratio > 1):
            memory.abandon()
        elif memory:
            memory.commit(products, cut, point.duals)
            for known in (point, base):
                if known and any(known.x is center for center in centers):
                    self.check_cuts(memory, known, point)
        return Answer(point, start_slope, end_slope, rest, move)

    def _reading(self) -> list[Tensor]:
        if not (reading := self.terms.reading()):
            return []
        sums, maxima = reading  # like the loss, the sums are averaged over the ranks
        sums = sums / self.oracle.shards if self.oracle.shards > 1 else sums
        return [*sums.unbind(), *(() if maxima is None else self.oracle.largest(maxima).unbind())]

    def _note(self, asked: Point, excess: float, error: float) -> None:
        # Errors of a long sum pile up, so the doubt begins well above the usual rounding.
        if (
            contradiction := excess - error * self.oracle.precision ** (-1 / 3)
        ) > self.contradiction:
            self.contradiction, self.clamped = (
                contradiction,
                self.clamped or self.oracle.moved(asked.x),
            )
            self.suspect = asked

    def check_cuts(self, memory: Memory, point: Point, asked: Point) -> None:
        """No cut of a convex F is above it at ``point``."""
        k = memory.count
        errors = memory.errors[:k] + point.cut.error
        excess = memory.offsets[:k] + memory.products(point.x).sum(0) - point.F - errors
        if excess[worst := excess.argmax()] > 0:
            self._note(asked, float(excess[worst]), float(errors[worst]))
            memory.errors[:k] += np.maximum(excess, 0.0)  # certificates discount what was seen

    def update_roughness(self, base: Point, answer: Answer, misled: bool = False) -> None:
        """A quadratic changes by the mean of its slopes at the two ends; a kink does not.

        Very many kinks look smooth along one step, but a quadratic model is often ``misled``.
        """
        point, start_slope, end_slope, *_ = answer
        change, bend = point.smoothed_F - base.smoothed_F, end_slope - start_slope
        miss = 2 * change - start_slope - end_slope
        # A step that ran up an ever steeper wall, as an exponential's, was too long and no more.
        telling = bend > IN_NOISE * (point.cut.error + base.cut.error) and not miss < 0 < change
        if math.inf > change and telling:
            skew = ROUGHEST if misled else min(abs(miss) / bend, ROUGHEST)
            self.roughness += (skew - self.roughness) / ROUGHNESS_CALLS

    def save(self, record: Record) -> None:
        super().save(record)
        for part in filter(None, (self.terms, self.memory)):
            part.save(record)

    def load(self, record: Record) -> None:
        super().load(record)
        for part in filter(None, (self.terms, self.memory)):
            part.load(record)


def _nowhere(x: Tensor) -> Point:
    return Point(x, math.inf, 0.0, Cut(-math.inf, x, 0.0))
