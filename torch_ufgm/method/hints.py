"""The user's ``optimal_value`` and ``radius``, for as long as they can be believed.

The options never change. But these two describe one problem, so a run drops them when the problem
changes or when its own calls contradict them.
"""

from __future__ import annotations

from .options import Options


class Hints:
    """The ``optimal_value`` and ``radius`` in force. Each is None if not given, or dropped."""

    def __init__(self, options: Options) -> None:
        self.optimal_value = options.optimal_value
        self.radius = options.radius

    @property
    def any_left(self) -> bool:
        return self.optimal_value is not None or self.radius is not None

    def drop_optimal_value(self) -> None:
        self.optimal_value = None

    def drop_radius(self) -> None:
        self.radius = None

    def drop_all(self) -> None:
        self.drop_optimal_value()
        self.drop_radius()

    def applied_to(self, options: Options) -> Options:
        """The options without the hints that were dropped, which is what a checkpoint holds."""
        return options.revised(optimal_value=self.optimal_value, radius=self.radius)
