"""The scale and the penalty weight of each row of the closure's constraints.

A row counts in F as ``penalty weight · violation``. This is the exact penalty: it has the
constrained minimum once every weight is above its row's multiplier. F only ranks points, and a cut
holds on the feasible set for any weights.

A constraint is known by its index, which is its position among those that the closure names.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..saved import Record, Saved, keys
from .point import Point


class ConstraintValues(NamedTuple):
    """One constraint in one call."""

    excess: Tensor  # its value less its bound
    violations: Tensor  # of each row
    duals: Tensor  # the multipliers that the backward pass used
    equality: bool
    left_out: Tensor  # whether the loss gave its result no weight


class ConstraintSample(NamedTuple):
    """One call's point, with the values of its constraints by index."""

    point: Point
    constraints: dict[int, ConstraintValues]


def per_row(table: dict[int, Tensor], index: int, like: Tensor, default: float) -> Tensor:
    """The table's values for one constraint, in the shape of ``like``.

    Rows that were not there at the start, as under a moving mask, get a typical value.
    """
    known = table.get(index)
    if known is None:
        return torch.full_like(like, default)
    return known if known.shape == like.shape else known.median().expand_as(like)


class ConstraintRows(Saved):
    """What a run knows of the constraints from one call to the next."""

    SECTION = "rows"
    KEYS = keys("length slope shapes")

    def __init__(self) -> None:
        self.norms: dict[int, Tensor] = {}  # about the length of each row's gradient
        self.penalty_weights: dict[int, Tensor] = {}
        self.length = 1.0  # a typical distance for x to go
        # The objective's slope over that distance. Until it is known, violations cost nothing.
        self.slope = 0.0
        self.bounds: dict[int, float | Tensor] = {}  # as the closure last gave them
        self.shapes: list[list[int]] = []  # of the constraints, when a call last had any

    def norm(self, index: int, like: Tensor) -> Tensor:
        """About the length of the gradient of each of the constraint's rows; 1 if unknown."""
        return per_row(self.norms, index, like, 1.0)

    def penalty_weight(self, index: int, like: Tensor) -> Tensor:
        """What a unit of violation adds to F, for each of the constraint's rows."""
        return per_row(self.penalty_weights, index, like, self.slope)

    def split(self, flat: Tensor) -> list[Tensor]:
        """A vector with an entry for every row, as one tensor for each constraint."""
        parts = flat.split([math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def set_norms(self, norms: dict[int, Tensor]) -> None:
        self.norms = norms

    def set_units(self, length: float, slope: float) -> None:
        """Take up the problem's scale, and the first penalty weights that follow from it."""
        self.length = length
        self.slope = slope
        self.penalty_weights = {index: slope / norm for index, norm in self.norms.items()}

    def set_penalty_weight(self, index: int, weight: Tensor) -> None:
        self.penalty_weights[index] = weight

    def note_bound(self, index: int, bound: float | Tensor) -> None:
        self.bounds[index] = bound

    def note_shapes(self, constraints: list[Tensor]) -> None:
        self.shapes = [list(rows.shape) for rows in constraints]

    def save(self, record: Record) -> None:
        super().save(record)
        if self.norms:
            record.own["row norms"] = dict(self.norms)
            record.own["row prices"] = dict(self.penalty_weights)

    def load(self, record: Record) -> None:
        super().load(record)
        self.norms = record.own.get("row norms", {})
        self.penalty_weights = record.own.get("row prices", {})
