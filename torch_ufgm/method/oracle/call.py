"""The record of one closure call: the kinks and constraints that it named, and their gradients.

The closure's forward pass gives true values. Its backward pass reaches each term h(r) with the
term's weight, and asks here which multipliers α to use as the gradient. Whatever α is, the call
yields a true cut, which lies below F at the point itself by the linearisation error

    Σ weight · (h(r) − [⟨α, r⟩ − cost(α)]).
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.arrays import flat_concat, on_device
from ..kinks import Interval, Kink, dot, twice_proximal_term
from ..saved import Record, Saved, keys
from .constraint_rows import ConstraintValues, per_row
from .multipliers import Argument, Multipliers, TermMultipliers

# A constraint's σ starts this many times below its natural size, since a σ that is too small is
# soon mended. Raising it makes the first rounds smoother, and adds rounds.
FIRST_SIGMA_DIVISOR = 8

# The names of the sums over a call's terms, in order. ``value`` is h(r), and ``linearised`` is
# ⟨α, r⟩ − cost(α). ``minus_faults`` sums the negative weights of terms, with a further −1 if the
# terms have changed since the last call. After either fault the cut may be false.
SUMS = ("value", "linearised", "twice_proximal_term", "penalty", "minus_faults")

# The names of the maxima over the rows of a call's constraints, in order. See ``TermSummary``.
MAXIMA = ("violation", "distance", "multiplier_ratio")

# An inequality's value is kept above minus the largest float to this power, as its bound may be
# infinite. Raising it tells further bounds apart, and brings their products nearer to overflow.
SLACK_LIMIT_POWER = 0.25

# Added to each row's arc tangent in the checksum, to make every summand positive. Raising it makes
# the checksum's rounding larger beside a change.
CHECKSUM_SHIFT = 2

# The sets in which the multipliers of r = 0 and of r ≤ 0 lie.
EQUALITY = Interval(-math.inf, math.inf)
INEQUALITY = Interval(0.0, math.inf)

# The calls that are running, each with the id of its thread.
RECORDING: list[tuple[int, CallRecord]] = []


def in_backward() -> bool:
    """Whether a backward pass is running this code, as under activation checkpointing."""
    return torch._C._current_graph_task_id() >= 0


def current() -> CallRecord | None:
    """The record of the optimizer whose closure this code is part of."""
    for thread, call in RECORDING[::-1]:
        if thread == threading.get_ident():
            return call
    # A device runs the backward pass in a thread of its own.
    if len(RECORDING) == 1 and in_backward():
        _, call = RECORDING[0]
        return call
    return None


class Mode(Enum):
    """Which multipliers a call uses."""

    PLAIN = auto()  # a subgradient
    SMOOTHED = auto()  # the centres, moved by σ times the argument
    HELD = auto()  # the centres


class Totals(NamedTuple):
    """One rank's totals over the terms of a call, still on the device."""

    sums: Tensor  # the ``SUMS``
    checksum: Tensor | None = None  # of the constraints' values
    maxima: Tensor | None = None  # the ``MAXIMA``; inf if a constraint was left out of the loss


class _Choice(NamedTuple):
    """The multipliers for one term. The scalars leave out a weight that all entries share."""

    gradient: Tensor  # α times the weight
    linearised: Tensor
    twice_proximal_term: Tensor


def _typical(values: Tensor) -> Tensor:
    """The median of those above zero, which outliers do not sway; NaN if there is none."""
    values = values.flatten()
    return values.masked_fill(values == 0, torch.nan).nanmedian()


class CallRecord(Saved):
    """Describes the call that is running, or that has just ended.

    One object serves all calls. Autograd's nodes refer to it, and it refers to their tensors, so
    only emptying it lets those be freed.
    """

    SECTION = "multipliers"
    KEYS = keys("factor")

    def __init__(self, multipliers: Multipliers, like: Tensor) -> None:
        self.multipliers = multipliers
        self.constraints = multipliers.constraints
        self.mode = Mode.PLAIN
        self.smoothed = False  # the mode is not plain
        self.kink_entries = 0  # of all the kinks that it named
        self.naming = False  # it is computing the value of a named kink
        self.gives_multipliers = True  # to the named kinks that a backward pass reaches
        self.factor = 1.0  # by which the closure scaled its loss and gradient after ``backward``
        self.constraint_count = 0  # constraints that its forward pass named
        self.constraint_values: dict[int, ConstraintValues] = {}  # those that backward reached
        # One for each term, of the last call that was not plain.
        self.arguments: list[Argument] = []
        self._forced: dict[int, Tensor] | None = None  # multipliers that replace the run's own
        self._summands: list[Tensor] = []  # for each term, its ``SUMS`` and then their weight
        self._terms_changed = False  # some argument did not match its term
        self._zero = like.new_zeros(())
        self._one = like.new_ones(())
        # Upper limits on each term's share of the ``SUMS``. They keep positive weights out of
        # ``minus_faults``, and leave the other sums alone.
        self._caps = on_device([0.0 if name == "minus_faults" else math.inf for name in SUMS], like)

    def start_run(self, multipliers: Multipliers) -> None:
        """Forget the last call, and use these multipliers for the next ones."""
        self.multipliers = multipliers
        self.constraints = multipliers.constraints
        self.arguments = []
        self._empty(Mode.PLAIN)

    def _empty(self, mode: Mode) -> None:
        self.mode = mode
        self.smoothed = mode is not Mode.PLAIN
        self.kink_entries = 0
        self.factor = 1.0
        self.constraint_count = 0
        self.constraint_values = {}
        self._summands = []
        self._terms_changed = False

    @contextmanager
    def recording(self, mode: Mode) -> Iterator[None]:
        """A block around one closure call, in which ``current`` returns this record."""
        self._empty(mode)
        if self.smoothed:
            self.arguments = []
            self.multipliers.begin_smoothed_call()
        entry = (threading.get_ident(), self)
        RECORDING.append(entry)
        try:
            yield
        finally:
            RECORDING.remove(entry)

    @contextmanager
    def forcing(self, multipliers: dict[int, Tensor]) -> Iterator[None]:
        """A block whose plain calls use these multipliers for the constraints, and no penalty.

        Constraints that are not listed get zeros.
        """
        self._forced = multipliers
        try:
            yield
        finally:
            self._forced = None

    def count_kinks(self, entries: int) -> None:
        """The closure has named a kink with so many entries."""
        self.kink_entries += entries

    @contextmanager
    def true_gradients(self) -> Iterator[None]:
        """A block whose backward passes are not the run's, and get the kinks' own gradients."""
        self.gives_multipliers = False
        try:
            yield
        finally:
            self.gives_multipliers = True

    def value_of_kink(self, plain: Callable[[Tensor], Tensor], r: Tensor) -> Tensor:
        """``plain(r)``, marked so that it is not taken for a plain spelling and named twice."""
        self.naming = True
        try:
            return plain(r)
        finally:
            self.naming = False

    def note_division(self, count: int) -> None:
        """The closure has divided its loss and its gradient by ``count``, after ``backward``."""
        self.factor /= count

    def discard_backward_passes(self) -> None:
        """The closure has cleared the gradients so far, so the terms behind them do not count."""
        self.constraint_values = {}
        self._summands = []
        self._terms_changed = False
        if self.smoothed:
            self.arguments = []
            self.multipliers.begin_smoothed_call()

    def next_constraint(self) -> int:
        """Count a constraint, and return its index."""
        self.constraint_count += 1
        return self.constraint_count - 1

    def gradient(self, kink: Kink, r: Tensor, weight: Tensor) -> Tensor:
        """The gradient in r of the weighted sum of the kink's values, for a smoothed call."""
        # The backward pass of a sum or a mean expands one weight to all entries, with strides of
        # zero. Treating it as a scalar saves passes over them.
        uniform = not any(weight.stride())
        if uniform:
            weight = weight.as_strided((), ())
        broadcast = weight.unsqueeze(-1) if 0 < weight.ndim < r.ndim else weight
        argument = Argument(kink, r, broadcast, constraint=None)
        term = self._next_term(argument, lambda: _typical(kink.spread(r)))
        if not term:
            return broadcast * kink.subgradient(r)
        values = kink.value(r)
        choice = self._choose(term, argument)
        if uniform:
            self._add(values.sum(), choice, penalty=self._zero, min_weight=self._one, weight=weight)
        else:
            value = dot(weight, values)
            self._add(value, choice, penalty=self._zero, min_weight=weight.amin(), weight=self._one)
        return choice.gradient

    def constraint_gradient(self, index: int, r: Tensor, equality: bool, weight: Tensor) -> Tensor:
        """The multipliers of the constraint with this index: that r is zero, or at most zero."""
        constraints = self.constraints
        r = r.to(self._zero)
        if not equality:  # a bound may be infinite
            r = r.clamp_min(-(torch.finfo(r.dtype).max ** SLACK_LIMIT_POWER))
        violations = r.abs() if equality else r.relu()
        penalty = dot(self._penalty_weight(index, r), violations)
        # A constraint adds a zero to the loss, so scaling it changes nothing, and its weight counts
        # as 1. A weight of zero is the exception: the user has left the constraint out.
        argument = Argument(EQUALITY if equality else INEQUALITY, r, self._one, index)

        def spread() -> Tensor:
            """1 / σ. At the natural σ, a typical violation moves α by its first guess."""
            scale = FIRST_SIGMA_DIVISOR * constraints.length / (constraints.slope or 1.0)
            return constraints.norm(index, r).square() * scale

        term = self._next_term(argument, spread) if self.smoothed else None
        if term:
            choice = self._choose(term, argument)
        else:
            duals = self._plain_multipliers(index, r if equality else violations)
            choice = _Choice(duals, linearised=penalty, twice_proximal_term=self._zero)
        self._add(penalty, choice, penalty=penalty, min_weight=self._zero, weight=self._one)
        left_out = (weight == 0).to(r.device)
        self.constraint_values[index] = ConstraintValues(
            r, violations, choice.gradient, equality, left_out
        )
        return choice.gradient

    def _penalty_weight(self, index: int, like: Tensor) -> Tensor:
        """The penalty weights of the constraint's rows, which are zero under ``forcing``."""
        if self._forced is not None:
            return torch.zeros_like(like)
        return self.constraints.penalty_weight(index, like)

    def _plain_multipliers(self, index: int, violations: Tensor) -> Tensor:
        """A subgradient of the penalty. An equality's ``violations`` have signs."""
        if self._forced is not None:
            return per_row(self._forced, index, violations, 0.0)
        return self._penalty_weight(index, violations) * violations.sign()

    def _next_term(
        self, argument: Argument, spread: Callable[[], Tensor]
    ) -> TermMultipliers | None:
        """Record the argument, and return its term; None if the closure's terms have changed."""
        position = len(self.arguments)
        self.arguments.append(argument)
        term = self.multipliers.term_for(position, argument.r, spread)
        if not term:
            self._terms_changed = True
        return term

    def _choose(self, term: TermMultipliers, argument: Argument) -> _Choice:
        """The multipliers that this call's mode prescribes for the term."""
        weight = argument.weight
        if self.mode is Mode.SMOOTHED:
            sigma = self.multipliers.sigma_of(term)
            alpha = term.maximise(argument, sigma)
            entry_weights = weight if weight.ndim else None
            proximal = twice_proximal_term(alpha, term.center, entry_weights, sigma)
        else:
            alpha = term.hold(argument)
            proximal = self._zero
        gradient = weight * alpha
        linearised = dot(gradient if weight.ndim else alpha, argument.kink.net(argument.r, alpha))
        return _Choice(gradient, linearised, proximal)

    def _add(
        self, value: Tensor, choice: _Choice, penalty: Tensor, min_weight: Tensor, weight: Tensor
    ) -> None:
        """Note a term's share of the ``SUMS``, each of which ``_sums`` multiplies by ``weight``.

        If the term's entries have weights of their own, the scalars include those, ``min_weight``
        is the smallest of them, and ``weight`` is 1.
        """
        parts = value, choice.linearised, choice.twice_proximal_term, penalty, min_weight, weight
        self._summands += [part.to(self._zero) for part in parts]

    def finish(self) -> Totals | None:
        """End a call that has returned. Gives its totals, unless it was plain and unconstrained."""
        if not (self.smoothed or self.constraint_count):
            return None
        if self.smoothed:
            if len(self.arguments) != len(self.multipliers.terms):
                self._terms_changed = True
            self.multipliers.end_smoothed_call()
        sums = self._sums()
        if self.constraint_values:
            return self._with_constraints(sums)
        if self.constraint_count:  # the backward pass reached none of them
            return Totals(sums, maxima=self._zero.new_full((len(MAXIMA),), math.inf))
        return Totals(sums)

    def _sums(self) -> Tensor:
        """The ``SUMS`` over all terms, each with its weight and the closure's factor."""
        if self._summands:
            table = torch.stack(self._summands).view(-1, len(SUMS) + 1)
            summands, weights = table.split_with_sizes([len(SUMS), 1], 1)
            sums = (summands * weights).clamp_max_(self._caps).sum(0)
        else:
            sums = self._zero.new_zeros(len(SUMS))
        if self.factor != 1:
            sums = sums * self.factor
        if self._terms_changed:
            sums = sums - on_device([1.0 if name == "minus_faults" else 0.0 for name in SUMS], sums)
        return sums

    def _with_constraints(self, sums: Tensor) -> Totals:
        """The totals, with the checksum and the maxima over all rows of the constraints."""
        reached = self.constraint_values
        norms = flat_concat(
            [self.constraints.norm(index, each.excess) for index, each in reached.items()]
        )
        weights = flat_concat(
            [self._penalty_weight(index, each.excess) for index, each in reached.items()]
        )
        excess = flat_concat([each.excess for each in reached.values()])
        violations = flat_concat([each.violations for each in reached.values()])
        duals = flat_concat([each.duals for each in reached.values()])
        # The arc tangent keeps a far bound from drowning a change in a near one.
        relative_distances = (excess / norms).div_(self.constraints.length)
        checksum = relative_distances.atan_().add_(CHECKSUM_SHIFT).sum()
        ratios = (duals.abs() / weights).nan_to_num_(0.0)
        maxima = torch.stack([violations, violations / norms, ratios]).amax(1)
        unweighted = flat_concat([each.left_out for each in reached.values()]).any()
        left_out = unweighted | (len(reached) < self.constraint_count)
        return Totals(sums, checksum.to(sums), maxima.masked_fill(left_out, math.inf).to(sums))

    def flat_duals(self) -> Tensor | None:
        """The constraints' multipliers in this call, concatenated in the closure's order."""
        duals = [self.constraint_values[index].duals for index in sorted(self.constraint_values)]
        if not duals:
            return None
        self.constraints.note_shapes(duals)
        flat = flat_concat(duals)
        return flat if self.factor == 1 else self.factor * flat

    def count_active_kinks(self) -> Tensor:
        """The entries at a kink in the last smoothed call, which are those whose α can move."""
        pairs = zip(self.multipliers.terms, self.arguments, strict=False)
        return sum((each.kink.inside(term.alpha).sum() for term, each in pairs), self._zero)

    def save(self, record: Record) -> None:
        super().save(record)
        record.numbers.setdefault("rows", {})["promised"] = self.constraint_count

    def load(self, record: Record) -> None:
        super().load(record)
        self.constraint_count = record.numbers.get("rows", {}).get("promised", 0)
