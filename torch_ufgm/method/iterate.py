"""The iterate y, which all kinds of step share, and its target."""

from __future__ import annotations

import torch

from .context import Context
from .options import DEFAULT_EPS
from .oracle.point import Point
from .saved import Record, Saved, keys
from .steps.paper.step import Epoch
from .tolerances import IN_NOISE

AS_GOOD_AS_ZERO = 1e-10  # an objective counts as zero below this share of its first value


class Iterate(Saved):
    """y lives in the paper's epoch, whose invariant any better point keeps."""

    SECTION, KEYS = "epochs", keys("scale first_F")

    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.options, self.assumptions = context.options, context.assumptions
        self.finfo, self.epoch = torch.finfo(y.x.dtype), Epoch.at(y, 1.0, 1.0)
        self.scale, self.first_F = scale, y.reported  # x₀'s length, or 1; its objective

    @property
    def y(self) -> Point:
        return self.epoch.y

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
        return max(self.y.cut.error / 16, self.goal * self.finfo.eps, self.assumptions.noise)

    def offer(self, point: Point) -> None:
        """Any step may propose a point, which becomes y if it is no worse."""
        self.epoch = self.epoch.offered(point)

    def resume(self, y: Point, eps: float | None = None) -> None:
        """A new epoch at y with the same L, and with the same eps unless one is given."""
        self.epoch = Epoch.at(y, eps or self.epoch.eps, self.epoch.L)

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
