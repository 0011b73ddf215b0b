"""The rows of the closure's constraints: the scale and the price of each.

A row counts in F as ``price · violation``, which has the constrained minimum once every price is
above its row's multiplier. F only ranks points: a cut holds on the feasible set at any price.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.arrays import flat_concat
from ..saved import Record, Saved, keys


class ConstraintValues(NamedTuple):
    """One constraint in one call."""

    excess: Tensor  # its value less its bound
    violations: Tensor
    duals: Tensor
    equality: bool
    left_out: Tensor


class Rows(Saved):
    """Constraints are known by their place in the closure."""

    SECTION, KEYS = "rows", keys("length slope shapes", promised="constraint_count")

    def __init__(self) -> None:
        self.norms: dict[int, Tensor] = {}  # about the length of each row's gradient
        self.penalty_weights: dict[int, Tensor] = {}
        self.length = 1.0  # a typical distance for x to go
        self.slope = 0.0  # the objective's over that distance; until it is known, rows are free
        self.constraint_count = 0  # constraints that the last call named
        self.seen: dict[int, ConstraintValues] = {}  # and those that its backward pass reached
        self.bounds: dict[int, float | Tensor] = {}  # as the closure last gave them
        self.shapes: list[list[int]] = []
        self.forced: dict[int, Tensor] | None = None  # multipliers that replace the run's own

    @contextmanager
    def forcing(self, multipliers: dict[int, Tensor]) -> Iterator[None]:
        """For plain calls whose value is the objective alone. Rows that are left out get zeros."""
        self.forced = multipliers
        try:
            yield
        finally:
            self.forced = None

    def next_place(self) -> int:
        self.constraint_count += 1
        return self.constraint_count - 1

    def _of(self, table: dict[int, Tensor], place: int, like: Tensor, default: float) -> Tensor:
        """Rows that were not there at the start, as under a moving mask, get a typical value."""
        if (known := table.get(place)) is None:
            return torch.full_like(like, default)
        return known if known.shape == like.shape else known.median().expand_as(like)

    def norm(self, place: int, like: Tensor) -> Tensor:
        return self._of(self.norms, place, like, 1.0)

    def penalty_weight(self, place: int, like: Tensor) -> Tensor:
        if self.forced is not None:
            return torch.zeros_like(like)
        return self._of(self.penalty_weights, place, like, self.slope)

    def plain_multipliers(self, place: int, violations: Tensor) -> Tensor:
        """For a call that is not smoothed. An equality's ``misses`` have signs."""
        if self.forced is not None:
            return self._of(self.forced, place, violations, 0.0)
        return self.penalty_weight(place, violations) * violations.sign()

    def summary(self) -> tuple[Tensor, Tensor]:
        """Of the call that has just ended: its checksum, and the maxima of a ``TermSummary``."""
        seen = self.seen.items()
        norm = flat_concat([self.norm(place, each.excess) for place, each in seen])
        penalty_weight = flat_concat(
            [self.penalty_weight(place, each.excess) for place, each in seen]
        )
        columns = zip(
            *((each.excess, each.violations, each.duals) for _, each in seen), strict=True
        )
        excess, violations, duals = (flat_concat(list(column)) for column in columns)
        # The arc tangent keeps a far bound from drowning a change in a near one.
        checksum = (excess / norm).div_(self.length).atan_().add_(2).sum()
        left_out = flat_concat([each.left_out for _, each in seen]).any()
        maxima = torch.stack(
            [violations, violations / norm, (duals.abs() / penalty_weight).nan_to_num_(0.0)]
        ).amax(1)
        return checksum, maxima.masked_fill(
            left_out | (len(seen) < self.constraint_count), math.inf
        )

    def flat_duals(self) -> Tensor | None:
        """The multipliers in the last call, joined in the closure's order."""
        if not (duals := [self.seen[place].duals for place in sorted(self.seen)]):
            return None
        self.shapes = [list(dual.shape) for dual in duals]
        return flat_concat(duals)

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def save(self, record: Record) -> None:
        super().save(record)
        if self.norms:
            record.own |= {"row norms": dict(self.norms), "row prices": dict(self.penalty_weights)}

    def load(self, record: Record) -> None:
        super().load(record)
        self.norms, self.penalty_weights = (
            record.own.get(f"row {key}", {}) for key in ("norms", "prices")
        )
