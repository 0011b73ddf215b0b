"""The multipliers of the kinks and constraints that a closure names.

The closure's forward pass gives true values. Its backward pass reaches each term with the term's
weight, and asks here which multipliers α to use as the gradient. Terms are known by the order in
which it reaches them. Whatever α is, the call yields a cut that falls short of F by a known amount.

A constraint counts as the kink ``price · violation``, which is exact once the price is above the
constraint's multipliers.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from ...smoothing import Interval, Kink, charge
from ..saved import Record, Saved, keys

FIRST_PRICE = 4.0  # a violation as large as the constraint itself costs this many typical changes
GENTLE = 64  # a constraint's σ starts this much below its natural size: too small is soon mended
MOST_MISFITS = 4  # rounds whose values do not fit their gradients, before smoothing is given up
LOOSE = 2  # a spread is kept until it is this many times the mean distance from the kinks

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


@dataclass
class Term:
    center: Tensor
    spread: Tensor  # its σ is the common one over this: a typical distance from the kinks
    alpha: Tensor  # at the last smoothed call
    kink: Kink | None = None
    charge: Tensor | float = 0.0
    constrains: bool = False


def _typical(values: Tensor) -> Tensor:
    """The median of those above zero, which outliers do not sway; NaN if there is none."""
    values = values.flatten()
    return values.masked_fill(values == 0, torch.nan).nanmedian()


class Terms(Saved):
    SECTION = "multipliers"
    KEYS = keys("sigma unit complete regauge promised shapes misfits moved entries")

    def __init__(self, like: Tensor) -> None:
        self.zero = like.new_zeros(())
        self.forget()

    def forget(self) -> None:
        self.terms: list[Term] = []
        self.sigma = 1.0
        self.misfits: float = 0
        self.moved = False  # the centres have moved since the last smoothed call at an iterate
        self.entries = 0.0  # that the closure names, on an average rank
        self.unit = 0.0  # a typical change of the objective; until it is set, violations are free
        self.sizes: dict[int, Tensor] = {}  # of each constraint's values, near the start
        self.prices: dict[int, Tensor] = {}  # of its violation, in units per size
        self.shapes: list[list[int]] = []
        self.promised = 0  # constraints that the last call named
        self.regauge = False  # the next call checks the spreads
        self.complete = False  # a whole call has shown the terms
        self.smoothed = False  # in the call that is running
        self.kinks = 0  # entries that the last call named
        self.duals: dict[int, Tensor] = {}  # the constraints' weighted multipliers in the last call
        self.pinched: dict[int, Tensor] = {}  # and whether each came near its price

    @property
    def usable(self) -> bool:
        return self.misfits < MOST_MISFITS

    def distrust(self) -> None:
        self.misfits, self.terms = math.inf, []

    @contextmanager
    def recording(self, smoothed: bool) -> Iterator[None]:
        self.smoothed, self.kinks, self.duals, self.pinched = smoothed, 0, {}, {}
        self._reached = self.promised = 0
        self._sums: list[Tensor] = []
        self._violations: list[Tensor] = []
        self._faults = 0
        if smoothed and not self.complete:
            self.terms = []
        RECORDING.append(entry := (threading.get_ident(), self))
        try:
            yield
        finally:
            RECORDING.remove(entry)
        self.regauge &= not smoothed

    def rescale(self, factor: float) -> None:
        """The closure has multiplied its loss and gradient by ``factor``, after ``backward``."""
        self._sums = [factor * sums for sums in self._sums]
        self.duals = {place: factor * dual for place, dual in self.duals.items()}

    @property
    def spoke(self) -> bool:
        """Whether the call that has just ended has a ``Reading``."""
        return self.smoothed or self.promised > 0

    def sums(self) -> Tensor:
        """Its sums."""
        faults = self._faults + (self.smoothed and self._reached != len(self.terms))
        self.complete |= self.smoothed
        return sum(self._sums, torch.stack([self.zero] * 3 + [self.zero + faults, self.zero]))

    def violation(self) -> Tensor:
        return torch.stack([self.zero, *self._violations]).amax()

    def gradient(self, kink: Kink, r: Tensor, weight: Tensor) -> Tensor:
        """Of the weighted sum of the kink's values, in r."""
        alpha, shortfall, cost = self._choose(kink, r, kink.value(r), weight)
        negative = weight.amin().clamp_max(0).neg()
        self._sums.append(
            torch.stack([shortfall, cost, self.zero, negative, self.zero]).to(self.zero)
        )
        return alpha

    def next_place(self) -> int:
        self.promised += 1
        return self.promised - 1

    def constraint_gradient(
        self, place: int, value: Tensor, equality: bool, weight: Tensor
    ) -> Tensor:
        """For constraint number ``place``: that ``value`` is zero, or at most zero."""
        # Any multiple of a zero is the same, but a weight of zero leaves the constraint out.
        left_out, weight = weight == 0, torch.ones_like(weight)
        misses = value.abs() if equality else value.relu()
        if place not in self.prices or not self.unit:
            seen = _typical(value.abs().nan_to_num(0.0, 0.0))
            self.sizes[place] = seen.fmax(self.sizes.get(place, seen))
            self.prices[place] = torch.full_like(seen, FIRST_PRICE)
        size = self.sizes[place].nan_to_num(1.0)
        price = self.prices[place] * self.unit / size
        kink = Interval(-price if equality else 0 * price, price)
        pull, shortfall, cost = self._choose(
            kink, value, price * misses, weight, GENTLE * size * size / (self.unit or 1)
        )
        self.pinched[place] = pinched = pull.abs().amax() > price / 2
        sums = [shortfall, cost, price * misses.sum(), self.zero, pinched]
        self._sums.append(torch.stack(sums).to(self.zero))
        self._violations.append(misses.amax().masked_fill(left_out, torch.inf).to(self.zero))
        self.duals[place] = pull
        return pull

    def _choose(
        self, kink: Kink, r: Tensor, value: Tensor, weight: Tensor, spread: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted multipliers, the shortfall and the charge."""
        spread_out = weight.unsqueeze(-1) if value.ndim < r.ndim else weight
        if not (term := self._next_term(kink, r, spread)):
            return spread_out * kink.subgradient(r), self.zero, self.zero
        if self.regauge and spread is None:
            # All entries may be closing in on their kinks, or may all have started there.
            mean = kink.spread(r).mean()
            term.spread = term.spread.fmin(LOOSE * mean.masked_fill(mean == 0, torch.nan))
        sigma = self.sigma / term.spread.nan_to_num(1.0)
        alpha = term.alpha = kink.maximiser(torch.addcmul(term.center, r, sigma), sigma)
        term.kink, term.constrains = kink, spread is not None
        pull = spread_out * alpha
        shortfall = (weight * value).sum() - pull.flatten().dot(kink.net(r, alpha).flatten())
        cost = term.charge = charge(alpha, term.center, spread_out, sigma).to(self.zero)
        return pull, shortfall, cost

    def _next_term(self, kink: Kink, r: Tensor, spread: Tensor | None) -> Term | None:
        if not self.smoothed:
            return None
        index, self._reached = self._reached, self._reached + 1
        if not self.complete:
            center = torch.zeros_like(r, memory_format=torch.contiguous_format)
            spread = _typical(kink.spread(r)) if spread is None else spread
            self.terms.append(Term(center, spread, center))
        if index < len(self.terms) and self.terms[index].center.shape == r.shape:
            return self.terms[index]
        self._faults += 1
        return None

    def recentre(self) -> None:
        kinks = self.zero + sum(term.charge for term in self.terms if not term.constrains)
        for term in self.terms:
            term.center = term.alpha
            if term.constrains:
                # The kinks hold the common σ down. A constraint that has further to go than all
                # of them is the slow one, and doubles its own.
                lags = kinks.lt(term.charge).logical_and(kinks > 0).to(term.spread.device)
                term.spread = term.spread.where(~lags, term.spread / 2)
        self.regauge = self.moved = True

    def free_to_move(self) -> Tensor:
        return sum(
            (term.kink.inside(term.alpha).sum() for term in self.terms if term.kink), self.zero
        )

    def raise_prices(self, factor: float) -> None:
        """Of the constraints whose multipliers came near them in the last call."""
        for index, pinched in self.pinched.items():
            self.prices[index] = self.prices[index].where(~pinched, factor * self.prices[index])

    def flat_duals(self) -> Tensor | None:
        """The constraints' multipliers in the last call, joined in the closure's order."""
        if not (duals := [self.duals[place] for place in sorted(self.duals)]):
            return None
        self.shapes = [list(dual.shape) for dual in duals]
        return torch.cat([dual.flatten() for dual in duals]).to(self.zero)

    def save(self, record: Record) -> None:
        super().save(record)
        if self.terms or self.prices:
            record.own["centers"] = [term.center for term in self.terms]
            record.own["spreads"] = [term.spread for term in self.terms]
            record.own |= {"sizes": dict(self.sizes), "prices": dict(self.prices)}

    def load(self, record: Record) -> None:
        super().load(record)
        own = record.own
        pairs = zip(own.get("centers", []), own.get("spreads", []), strict=True)
        self.terms = [Term(center, spread, center) for center, spread in pairs]
        self.sizes, self.prices = own.get("sizes", {}), own.get("prices", {})
