"""Estimates what is left to gain, by extrapolating the objective's history.

Take the gain over a window of the last calls, and its ratio q to the gain over the window before.
If the gains went on shrinking geometrically, all later ones would add up to

    last gain · q / (1 − q),

as in Aitken's extrapolation. The result is a guess for a progress display, and no verdict rests on
it.
"""

from __future__ import annotations

import bisect
import math

# The windows that are tried, as shares of the run's calls. The larger estimate counts. Raising them
# makes the estimate steadier, and slower to notice convergence.
WINDOWS = (1 / 6, 1 / 3)

# Gains seldom shrink geometrically for long, so their sum is multiplied by this. Raising it makes
# the estimate more cautious.
SAFETY = 2

# The estimate is at most this many times the last gain. Raising it makes it more cautious where the
# gains do not shrink.
MOST_GAINS_LEFT = 9

# Entries of the history are further apart than the run's calls divided by this. Raising it keeps
# more entries, which places the windows more exactly.
RESOLUTION = 64


class History:
    """The objective over one run, thinned out so that its size grows with the run's logarithm."""

    def __init__(self, begun: int, first: float) -> None:
        self.begun = begun  # the count of closure calls at the start
        self.first = first  # the objective at the start
        self.entries: list[list[float]] = []  # each is a count of calls, and the objective then

    def note(self, calls: int, objective: float) -> None:
        """Add an entry, unless the last one is recent."""
        if self.entries:
            last_calls, _ = self.entries[-1]
            if calls - last_calls <= (calls - self.begun) / RESOLUTION:
                return
        self.entries.append([calls, objective])

    def gain_left(self, calls: int, objective: float) -> float:
        """What is left to gain from ``objective``, if the gains go on shrinking as they have."""
        windows = [max((calls - self.begun) * share, 1) for share in WINDOWS]
        return max(self._extrapolated(calls, objective, window) for window in windows)

    def _extrapolated(self, calls: int, objective: float, window: float) -> float:
        one_window_ago = self._objective_at(calls - window)
        last_gain = one_window_ago - objective
        if not last_gain > 0:
            return 0.0
        earlier_gain = self._objective_at(calls - 2 * window) - one_window_ago
        ratio = last_gain / earlier_gain if earlier_gain > 0 else 1.0
        gains_left = SAFETY * ratio / max(1 - ratio, 1 / MOST_GAINS_LEFT)
        return last_gain * min(gains_left, MOST_GAINS_LEFT)

    def _objective_at(self, calls: float) -> float:
        """The objective in the last entry up to that count of calls."""
        count = bisect.bisect(self.entries, [calls, math.inf])
        if not count:
            return self.first
        _, objective = self.entries[count - 1]
        return objective
