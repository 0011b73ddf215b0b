"""When a run without a sufficient certificate should end."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..status import Outcome
from .step import Epoch


@dataclass
class Progress:
    """The last marked gain in the objective or the gap, timed in closure calls."""

    begun: int
    marked: int
    objective: float = math.inf
    gap: float = math.inf
    eps: float = math.inf

    def verdict(self, epoch: Epoch, calls: int, gap: float, target: float) -> Outcome:
        if gap <= target:
            return Outcome.CERTIFIED
        y, noise = epoch.y, epoch.y.cut.error
        aimed_past_target = epoch.eps <= max(target / 16, 2 * noise)
        if math.isnan(y.psi):  # with no objective to watch, the restarts' eps stands in for the gap
            gained = epoch.eps > max(target, 2 * noise) or self.eps > epoch.eps > target / 1e3
        else:
            gained = self.objective - y.objective > max(target / 10, noise)
        if gained or gap < 0.9 * self.gap - noise:
            self.marked, self.gap, self.eps = calls, gap, epoch.eps
            self.objective = min(self.objective, y.objective)

        patience = max(50 if gap == math.inf else 100, (self.marked - self.begun) // 2)
        if calls - self.marked <= (1 if aimed_past_target else 6) * patience:
            return Outcome.RUNNING
        proof_in_noise = epoch.eps <= 16 * noise and gap < math.inf
        return Outcome.PRECISION_LIMIT if target < 2 * noise or proof_in_noise else Outcome.STALLED
