"""The epoch that the paper's method is in. It holds the iterate y for all kinds of step.

The invariant of the paper's Theorem 4.1 knows y only by its objective. So any better point may
replace y within an epoch, while a worse one starts a new epoch.
"""

from __future__ import annotations

from ...oracle.point import Point
from .step import Epoch


class CurrentEpoch:
    """The ``Holder`` of the run's iterate. Only the paper's step sees more of it than y."""

    def __init__(self, y: Point) -> None:
        self.epoch = Epoch.at(y, eps=1.0, L=1.0)  # ``PaperStep.open`` chooses the true eps and L

    @property
    def y(self) -> Point:
        return self.epoch.y

    def offer(self, point: Point) -> None:
        """Make the point y if it is no worse."""
        self.epoch = self.epoch.offered(point)

    def resume(self, y: Point, eps: float | None = None) -> None:
        """Start an epoch at y with the same L, and with the same eps unless one is given."""
        self.epoch = Epoch.at(y, eps or self.epoch.eps, self.epoch.L)

    def set(self, epoch: Epoch) -> None:
        """Go on with this epoch, after a step or a restart."""
        self.epoch = epoch
