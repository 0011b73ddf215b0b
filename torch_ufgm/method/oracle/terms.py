"""The multipliers of the kinks and constraints that a closure names.

The closure's forward pass gives true values. Its backward pass reaches each term with the term's
weight, and asks here which multipliers α to use as the gradient. Terms are known by the order in
which it reaches them. Whatever α is, the call yields a cut that falls short of F by a known amount.
A constraint is a kink whose multipliers have no bound.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.shrink import ratio
from ...tensors.arrays import on_device
from ..kinks import Interval, Kink, dot, twice_proximal_term
from ..saved import Record, Saved, keys
from .rows import ConstraintValues, Rows

GENTLE = 8  # a constraint's σ starts this much below its natural size: too small is soon mended
LAGGING = 0.5  # a row lags if a round leaves it this share of its last violation
MOST_MISFITS = 12  # rounds whose values do not fit their gradients, before smoothing is given up

# Over the terms of a call. The charge is doubled, and the faults are negated.
SUMS = ("value", "earned", "charge", "penalty", "faults")
EQUALITY, INEQUALITY = Interval(-math.inf, math.inf), Interval(0.0, math.inf)
RECORDING: list[tuple[int, Terms]] = []  # the closures that are running, with their threads


def in_backward() -> bool:
    """Whether a backward pass is running this code, as under activation checkpointing."""
    return torch._C._current_graph_task_id() >= 0


def current() -> Terms | None:
    """Those of the optimizer whose closure this code is part of."""
    for thread, multipliers in RECORDING[::-1]:
        if thread == threading.get_ident():
            return multipliers
    # A device runs the backward pass in a thread of its own.
    return RECORDING[0][1] if len(RECORDING) == 1 and in_backward() else None


class Mode(Enum):
    """Which multipliers a call uses."""

    PLAIN = auto()  # a subgradient
    SMOOTHED = auto()  # the centres, moved by σ times the argument
    HELD = auto()  # the centres


@dataclass
class Term:
    center: Tensor
    spread: Tensor  # its σ is the common one over this. For a kink, a typical distance from it
    alpha: Tensor  # at the last call that was not plain
    signed: Tensor  # whether its argument has been negative in a held call
    violation: Tensor | None = None  # of a constraint's rows in the last round, as distances


class Argument(NamedTuple):
    """A term in one call."""

    kink: Kink
    r: Tensor
    weight: Tensor  # broadcasts to r
    place: int | None  # if it is a constraint


def _typical(values: Tensor) -> Tensor:
    """The median of those above zero, which outliers do not sway; NaN if there is none."""
    values = values.flatten()
    return values.masked_fill(values == 0, torch.nan).nanmedian()


class Terms(Saved):
    SECTION = "multipliers"
    KEYS = keys("sigma complete misfits moved entries factor to_scale")

    def __init__(self, like: Tensor) -> None:
        self.zero, self.one = like.new_zeros(()), like.new_ones(())
        # Of the weights, only a negative one counts as a fault.
        self._caps = on_device([0.0 if name == "faults" else math.inf for name in SUMS], like)
        self.forget()

    def forget(self) -> None:
        self.terms: list[Term] = []
        self.rows = Rows()
        self._sigmas: dict[int, tuple[Tensor, float, Tensor]] = {}  # each with what it came from
        self.sigma = 1.0
        self.misfits: float = 0
        self.to_scale = False  # the closure was seen to return the loss that it differentiates
        self.moved = False  # the centres have moved since the last smoothed call at an iterate
        self.entries = 0.0  # that the closure names, on an average rank
        self.complete = False  # a whole call has shown the terms
        # Of the call that is running, or has just ended:
        self.mode = Mode.PLAIN
        self.kinks = 0  # entries that it named
        self.naming = False  # it is computing the value of a named kink
        self.arguments: list[Argument] = []  # one for each term, unless it was plain
        self.factor = 1.0  # by which the closure scaled its loss and gradient after ``backward``

    @property
    def smoothed(self) -> bool:
        return self.mode is not Mode.PLAIN

    @property
    def usable(self) -> bool:
        return self.misfits < MOST_MISFITS

    def count_misfit(self, fatal: bool) -> None:
        self.misfits += MOST_MISFITS if fatal else 1

    def start_again(self) -> None:
        self.complete = False
        self.moved = True

    def distrust(self) -> None:
        self.misfits, self.terms = math.inf, []

    @contextmanager
    def recording(self, mode: Mode) -> Iterator[None]:
        self.mode, self.kinks, self.factor, self.rows.constraint_count, self.rows.seen = (
            mode,
            0,
            1.0,
            0,
            {},
        )
        self._sums: list[Tensor] = []
        self._faults = 0
        if self.smoothed:
            self.arguments = []
            self.terms = self.terms if self.complete else []
        RECORDING.append(entry := (threading.get_ident(), self))
        try:
            yield
        finally:
            RECORDING.remove(entry)

    def reading(self) -> tuple[Tensor, Tensor | None] | None:
        """Of the call that has just ended: its ``SUMS``; and with constraints, the rest too."""
        if not (self.smoothed or self.rows.constraint_count):
            return None
        faults = self._faults + (self.smoothed and len(self.arguments) != len(self.terms))
        self.complete |= self.smoothed
        sums = self._totals()
        sums = sums if self.factor == 1 else sums * self.factor
        if faults:
            sums = sums - on_device([name == "faults" for name in SUMS], sums)
        if not self.rows.seen:
            return sums, self.zero.new_full((3,), math.inf) if self.rows.constraint_count else None
        checksum, maxima = self.rows.summary()
        return torch.cat([sums, checksum.to(sums).unsqueeze(0)]), maxima.to(sums)

    def _note(self, *parts: Tensor) -> None:
        """A term's ``SUMS``, and then a weight that multiplies them all."""
        self._sums += [part.to(self.zero) for part in parts]

    def _totals(self) -> Tensor:
        if not self._sums:
            return self.zero.new_zeros(len(SUMS))
        sums, weights = (
            torch.stack(self._sums).view(-1, len(SUMS) + 1).split_with_sizes([len(SUMS), 1], 1)
        )
        return (sums * weights).clamp_max_(self._caps).sum(0)

    def gradient(self, kink: Kink, r: Tensor, weight: Tensor) -> Tensor:
        """Of the weighted sum of the kink's values, in r."""
        # A sum or a mean gives all entries one weight, which saves passes over them.
        alike = not any(weight.stride())
        weight = weight.as_strided((), ()) if alike else weight
        spread_out = weight.unsqueeze(-1) if 0 < weight.ndim < r.ndim else weight
        argument = Argument(kink, r, spread_out, None)
        if not (term := self._next_term(argument, lambda: _typical(kink.spread(r)))):
            return spread_out * kink.subgradient(r)
        values, (pull, earned, cost) = kink.value(r), self._choose(term, argument)
        if alike:
            self._note(values.sum(), earned, cost, self.zero, self.one, weight)
        else:
            self._note(dot(weight, values), earned, cost, self.zero, weight.amin(), self.one)
        return pull

    def constraint_gradient(self, place: int, r: Tensor, equality: bool, weight: Tensor) -> Tensor:
        """For constraint number ``place``: that r is zero, or at most zero."""
        rows, r = self.rows, r.to(self.zero)
        if not equality:  # a bound may be infinite
            r = r.clamp_min(-(torch.finfo(r.dtype).max ** 0.25))
        penalty_weight, violations = (
            rows.penalty_weight(place, r),
            r.abs() if equality else r.relu(),
        )
        penalty = dot(penalty_weight, violations)
        # Any multiple of a zero is the same, so the weight counts only if it leaves the zero out.
        argument = Argument(EQUALITY if equality else INEQUALITY, r, self.one, place)

        def spread() -> Tensor:
            return rows.norm(place, r).square() * (GENTLE * rows.length / (rows.slope or 1.0))

        if self.smoothed and (term := self._next_term(argument, spread)):
            pull, earned, cost = self._choose(term, argument)
        else:
            pull = rows.plain_multipliers(place, r if equality else violations)
            earned, cost = penalty, self.zero
        self._note(penalty, earned, cost, penalty, self.zero, self.one)
        rows.seen[place] = ConstraintValues(
            r, violations, pull, equality, (weight == 0).to(r.device)
        )
        return pull

    def sigma_of(self, term: Term) -> Tensor:
        known = self._sigmas.get(id(term))
        if not (known and known[0] is term.spread and known[1] == self.sigma):
            known = self._sigmas[id(term)] = (
                term.spread,
                self.sigma,
                self.sigma / term.spread.nan_to_num(1.0),
            )
        return known[2]

    def _choose(self, term: Term, argument: Argument) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted multipliers, what they earn, and twice their charge.

        The last two leave out a weight that is the same for all entries.
        """
        kink, r, weight, place = argument
        if self.mode is Mode.SMOOTHED:
            sigma = self.sigma_of(term)
            alpha = kink.maximiser(torch.addcmul(term.center, r, sigma), sigma)
            cost = twice_proximal_term(alpha, term.center, weight if weight.ndim else None, sigma)
        else:
            alpha, cost = term.center, self.zero
            if place is None:
                # An argument that is never negative may be convex. Its cut then needs α ≥ 0.
                term.signed = term.signed | (r.amin() < 0) | (term.alpha.amin() < 0)
                alpha = alpha.where(term.signed, alpha.relu())
        term.alpha, pull = alpha, weight * alpha
        return pull, dot(pull if weight.ndim else alpha, kink.net(r, alpha)), cost

    def _next_term(self, argument: Argument, spread: Callable[[], Tensor]) -> Term | None:
        index, r = len(self.arguments), argument.r
        self.arguments.append(argument)
        if not self.complete:
            center = torch.zeros_like(r, memory_format=torch.contiguous_format)
            self.terms.append(Term(center, spread(), center, r.new_zeros((), dtype=torch.bool)))
        if index < len(self.terms) and self.terms[index].center.shape == r.shape:
            return self.terms[index]
        self._faults += 1
        return None

    def recentre(self, may_stiffen: bool) -> None:
        """After a round. With ``may_stiffen``, a row that lags raises its own σ."""
        lagging = []
        for term, argument in zip(self.terms, self.arguments, strict=False):
            if argument.place is not None:
                norm = self.rows.norm(argument.place, term.center)
                violation = (term.alpha - term.center).abs_() / (self.sigma_of(term) * norm)
                if may_stiffen and term.violation is not None:
                    lags = violation > LAGGING * term.violation
                    lagging.append((term, violation * lags))
                term.violation = violation
            term.center = term.alpha
        if lagging:
            worst = torch.stack([t.violation.amax() for t in self.terms if t.violation is not None])
            for term, violation in lagging:
                term.spread = term.spread / (1 + ratio(violation, worst.amax()))
        self.moved = True

    def free_to_move(self) -> Tensor:
        pairs = zip(self.terms, self.arguments, strict=False)
        return sum((each.kink.inside(term.alpha).sum() for term, each in pairs), self.zero)

    def flat_duals(self) -> Tensor | None:
        duals = self.rows.flat_duals()
        return duals if duals is None or self.factor == 1 else self.factor * duals

    def save(self, record: Record) -> None:
        super().save(record)
        self.rows.save(record)
        if self.terms:
            record.own["terms"] = [dict(vars(term)) for term in self.terms]

    def load(self, record: Record) -> None:
        super().load(record)
        self.rows.load(record)
        self.terms = [Term(**term) for term in record.own.get("terms", [])]
