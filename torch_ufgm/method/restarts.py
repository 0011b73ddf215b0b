"""When an epoch ends, and which accuracy the next one aims at."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .step import Epoch


def halving(epoch: Epoch, optimal_value: float, L0: float, least: float) -> Epoch:
    """The paper's Algorithm 2: once y is an eps-minimiser, start again with half the eps."""
    if epoch.y.objective - optimal_value <= epoch.eps:
        return Epoch.at(epoch.y, max(epoch.eps / 2, least), L0)
    return epoch


@dataclass
class Adaptive:
    """Restarts without the optimal value. A heuristic: it steers speed, never a certificate.

    By the invariant, y is within ``eps / 2 + ξ(origin, x*) / A`` of optimal. With v standing in
    for x*, an epoch has done its work once the second term is down to the first.
    """

    start: float  # the objective at the epoch's origin
    reach: float = 0.0  # the A at which the last epoch ended
    steps: int = 0  # in all earlier epochs
    early_A: float = 0.0  # A, and the gain, when this epoch first looked done
    early_gain: float = 0.0

    def after(self, epoch: Epoch, least: float) -> Epoch:
        """The epoch to go on with; ``least`` is the smallest eps worth aiming at."""
        # A gain far above eps shows that eps is below the gap. Raising it keeps the invariant.
        eps = max(epoch.eps, self._gain(epoch) / 10)
        done = epoch.steps >= 2 and epoch.travelled / epoch.A <= eps / 2
        if done and not self.early_A:
            self.early_A, self.early_gain = epoch.A, self._gain(epoch)
        # Short steps make v a poor stand-in, so A must come near its last value, within reason.
        trusted = 0.7 * self.reach <= epoch.A or epoch.steps > max(32, self.steps)
        if not (done and trusted):
            return replace(epoch, eps=eps) if eps > epoch.eps else epoch
        # Near a sharp minimum the wait brings nothing, and the next may be shorter.
        in_vain = self._gain(epoch) <= 1.5 * self.early_gain
        self.reach = max(self.early_A, epoch.A / 4) if in_vain else epoch.A
        return self.anew(epoch, least)

    def anew(self, epoch: Epoch, least: float) -> Epoch:
        left = 4 * epoch.travelled / epoch.A if epoch.A else math.inf
        eps = max(min(epoch.eps / 4, left), epoch.eps / 32, self._gain(epoch) / 10, least)
        self.start, self.steps = epoch.y.objective, self.steps + epoch.steps
        self.early_A = 0.0
        return Epoch.at(epoch.y, eps, epoch.L)

    def _gain(self, epoch: Epoch) -> float:
        gain = self.start - epoch.y.objective
        # Without Ψ's value, the distance covered tells what a prox step would have gained.
        return epoch.travelled / (epoch.A or math.inf) if math.isnan(gain) else gain
