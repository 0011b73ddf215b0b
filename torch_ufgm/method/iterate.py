"""The iterate y, which all kinds of step share, and its target."""

from __future__ import annotations

from typing import Protocol

import torch

from .context import Context
from .options import DEFAULT_EPS
from .oracle.point import Point
from .saved import Record, Saved, keys
from .tolerances import IN_NOISE

AS_GOOD_AS_ZERO = 1e-10  # an objective counts as zero below this share of its first value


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

    SECTION, KEYS = "epochs", keys("scale first_F")

    def __init__(self, context: Context, holder: Holder, scale: float) -> None:
        self.options = context.options
        self.allowances = context.allowances
        self._holder = holder
        self.finfo = torch.finfo(holder.y.x.dtype)
        self.scale = scale  # the length of x₀, or 1
        self.first_F = holder.y.reported  # the objective at x₀

    @property
    def y(self) -> Point:
        return self._holder.y

    @property
    def target(self) -> float:
        """A purely relative target has a floor, for an objective that cannot be told from zero."""
        y, size = self.y, abs(self.first_F)
        # A start may be absurdly high, as under an exponential, so its share is capped.
        zero = max(min(AS_GOOD_AS_ZERO * size, DEFAULT_EPS), IN_NOISE * y.cut.error)
        floor = max(self.finfo.eps**2 * size, self.finfo.tiny, zero * (abs(y.reported) <= zero))
        return self.options.target(y.reported, floor)

    @property
    def feasible(self) -> bool:
        return self.y.terms.violation <= self.options.max_violation

    @property
    def goal(self) -> float:
        """The accuracy to work for: the target, or what will also bring the violation down."""
        summary = self.y.terms
        if self.feasible or not summary.penalty:
            return self.target
        return min(
            self.target, summary.penalty * self.options.max_violation / summary.violation / 4
        )

    @property
    def least_eps(self) -> float:
        """The smallest accuracy that is worth aiming at."""
        return max(self.allowances.resolution(self.y), self.goal * self.finfo.eps)

    @property
    def error(self) -> float:
        """How far the objective's value at y may be off."""
        return self.allowances.of_iterate(self.y)

    def offer(self, point: Point) -> None:
        """Any step may propose a point, which becomes y if it is no worse."""
        self._holder.offer(point)

    def resume(self, y: Point) -> None:
        """Go on from this y, even if it is worse."""
        self._holder.resume(y)

    def save(self, record: Record) -> None:
        super().save(record)
        record.numbers["y"] = self.y.numbers()
        record.vectors |= {"y": self.y.x, "gradient": self.y.cut.slope}
        if self.y.duals is not None:
            record.own["duals at y"] = self.y.duals

    @classmethod
    def saved_start(cls, record: Record) -> tuple[Point, float]:
        """y and the scale, from which all other parts are built."""
        x, slope, duals = (
            record.vectors["y"],
            record.vectors["gradient"],
            record.own.get("duals at y"),
        )
        return Point.restored(record.numbers["y"], x, slope, duals), record.numbers[cls.SECTION][
            "scale"
        ]
