"""The iterate y, which all kinds of step share, and the accuracies that follow from it.

- ``target`` is the gap that the user asked for, ``max(eps, rtol · |objective|)``.
- ``goal`` is the accuracy to work for. It is below the target while a constraint is violated.
- ``least_eps`` is the finest accuracy that rounding and noise allow.
"""

from __future__ import annotations

from typing import Protocol

import torch

from .context import Context
from .options import DEFAULT_EPS
from .oracle.point import Point
from .saved import Record, Saved, keys
from .tolerances import IN_NOISE

# An objective counts as zero below this share of its first value. Raising it ends a run sooner if
# it has only ``rtol`` and its optimal value is zero.
AS_GOOD_AS_ZERO = 1e-10

# While a constraint is violated, the goal is this share of what the exact penalty would be at
# ``max_violation``. Raising it asks for less accuracy, which may leave the violation too large.
VIOLATION_SHARE = 0.25


class Holder(Protocol):
    """Stores y beside the state of the method whose guarantee rests on y."""

    @property
    def y(self) -> Point: ...

    def offer(self, point: Point) -> None:
        """Make the point y if it is no worse, which keeps the guarantee."""

    def resume(self, y: Point) -> None:
        """Make the point y in any case. The guarantee starts again from there."""


class Iterate(Saved):
    """The best point y, and the accuracies that follow from the objective there."""

    SECTION = "epochs"
    KEYS = keys("scale first_F")

    def __init__(self, context: Context, holder: Holder, scale: float) -> None:
        self.options = context.options
        self.allowances = context.allowances
        self._holder = holder
        self.finfo = torch.finfo(holder.y.x.dtype)
        self.scale = scale  # a typical length: that of x₀ but at least 1, or the constraints' unit
        self.first_F = holder.y.reported  # the objective at x₀

    @property
    def y(self) -> Point:
        return self._holder.y

    @property
    def target(self) -> float:
        """The gap to reach. With only ``rtol`` it has a floor, for an objective that nears zero."""
        y = self.y
        first_size = abs(self.first_F)
        # A start may be absurdly high, as under an exponential, so its share is capped.
        zero = max(min(AS_GOOD_AS_ZERO * first_size, DEFAULT_EPS), IN_NOISE * y.cut.error)
        floor = max(self.finfo.eps**2 * first_size, self.finfo.tiny)
        objective = y.reported
        if abs(objective) <= zero:
            floor = max(floor, zero)
        return self.options.target(objective, floor)

    @property
    def feasible(self) -> bool:
        """Whether y meets the closure's constraints to within ``max_violation``."""
        return self.y.terms.violation <= self.options.max_violation

    @property
    def goal(self) -> float:
        """The accuracy to work for: the target, or what will also bring the violation down."""
        summary = self.y.terms
        if self.feasible or not summary.penalty:
            return self.target
        allowed_penalty = summary.penalty * self.options.max_violation / summary.violation
        return min(self.target, VIOLATION_SHARE * allowed_penalty)

    @property
    def least_eps(self) -> float:
        """The smallest accuracy that is worth aiming at."""
        return max(self.allowances.resolution(self.y), self.goal * self.finfo.eps)

    @property
    def error(self) -> float:
        """How far the objective's value at y may be off."""
        return self.allowances.of_iterate(self.y)

    def offer(self, point: Point) -> None:
        """Make the point y if it is no worse. Any kind of step may call this."""
        self._holder.offer(point)

    def resume(self, y: Point) -> None:
        """Go on from this y, even if it is worse."""
        self._holder.resume(y)

    def save(self, record: Record) -> None:
        super().save(record)
        record.numbers["y"] = self.y.numbers()
        record.vectors["y"] = self.y.x
        record.vectors["gradient"] = self.y.cut.slope
        if self.y.duals is not None:
            record.own["duals at y"] = self.y.duals

    @classmethod
    def saved_scale(cls, record: Record) -> float:
        """The saved ``scale``, which is needed to build a run before its parts can be loaded."""
        return record.numbers[cls.SECTION]["scale"]

    @staticmethod
    def saved_y(record: Record) -> Point:
        """The saved y, which is needed to build a run before its parts can be loaded."""
        x = record.vectors["y"]
        slope = record.vectors["gradient"]
        return Point.restored(record.numbers["y"], x, slope, record.own.get("duals at y"))
