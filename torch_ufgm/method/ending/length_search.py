"""Searches for the length at which a probe raises the objective by a given amount.

A quadratic's rise grows with the square of the length, which gives each next guess. Lengths that
were too short and too long bracket the guesses where the objective is no quadratic.
"""

from __future__ import annotations

import math

# One try multiplies the length by at most this. Raising it reaches flat directions in fewer calls,
# and overshoots more.
MOST_STRETCH = 1024

# One try divides the length by at most this. Raising it recovers from an overshoot in fewer calls,
# and undershoots more where the objective rises faster than a quadratic.
MOST_SHRINK = 32


class LengthSearch:
    """Holds the next ``length`` to try, which is at most ``longest``."""

    def __init__(self, length: float, longest: float) -> None:
        self.length = min(length, longest)
        self._longest = longest
        self._too_short = 0.0
        self._too_long = math.inf

    @property
    def is_longest(self) -> bool:
        return self.length >= self._longest

    def aim(self, share: float) -> None:
        """The last length gave this share of the wanted rise."""
        if share < 1:
            self._too_short = self.length
        else:
            self._too_long = self.length
        stretch = 1 / math.sqrt(share) if share else math.inf
        wanted = self.length * min(max(stretch, 1 / MOST_SHRINK), MOST_STRETCH)
        if not self._too_short <= wanted <= self._too_long:
            wanted = math.sqrt(self._too_short * self._too_long)
        self.length = min(wanted, self._longest)

    def shorten(self) -> None:
        """The last length gave no finite value."""
        self.aim(math.inf)
