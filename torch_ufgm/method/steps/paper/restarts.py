"""When an epoch ends, and which accuracy the next one aims at."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...saved import Saved, keys
from .step import Epoch

SHRINK = 4  # a restart divides eps by at least this,
FASTEST = 32  # and at most this
GAIN_SHARE = 0.1  # eps stays above this share of an epoch's gain, which shows how large the gap is
NEARLY = 0.7  # A grows by jumps, so this much of the weight that is waited for will do
LEAST_WAIT = 32  # steps that an epoch may always wait for it; later, as many as all earlier ones
IN_VAIN = 1.5  # a wait that did not multiply the gain by this much was not worth its steps


def halving(epoch: Epoch, optimal_value: float, L0: float, least: float) -> Epoch:
    """The paper's Algorithm 2: once y is an eps-minimiser, start again with half the eps."""
    if epoch.y.objective - optimal_value <= epoch.eps:
        return Epoch.at(epoch.y, max(epoch.eps / 2, least), L0)
    return epoch


@dataclass
class Adaptive(Saved):
    """Restarts without the optimal value. A heuristic: it steers speed, never a certificate.

    By the invariant, y is within ``eps / 2 + ξ(origin, x*) / A`` of optimal. With v standing in
    for x*, an epoch has done its work once the second term is down to the first.
    """

    SECTION, KEYS = "restarts", keys("start weight steps early_A early_gain")

    start: float  # the objective at the epoch's origin
    weight: float = 0.0  # the A that this epoch waits for, as short steps make v a poor stand-in
    steps: int = 0  # in all earlier epochs
    early_A: float = 0.0  # A, and the gain, when this epoch first looked done
    early_gain: float = 0.0

    def after(self, epoch: Epoch, least: float) -> Epoch:
        """The epoch to go on with; ``least`` is the smallest eps worth aiming at."""
        eps = max(epoch.eps, GAIN_SHARE * self._gain(epoch))  # raising it keeps the invariant
        done = epoch.steps >= 2 and epoch.travelled / epoch.A <= eps / 2
        if done and not self.early_A:
            self.early_A, self.early_gain = epoch.A, self._gain(epoch)
        waited = NEARLY * self.weight <= epoch.A or epoch.steps > max(LEAST_WAIT, self.steps)
        if not (done and waited):
            return replace(epoch, eps=eps) if eps > epoch.eps else epoch
        # Near a sharp minimum the wait brings nothing, and the next may be shorter.
        in_vain = self._gain(epoch) <= IN_VAIN * self.early_gain
        self.weight = max(self.early_A, epoch.A / SHRINK) if in_vain else epoch.A
        return self.anew(epoch, least)

    def anew(self, epoch: Epoch, least: float) -> Epoch:
        left = SHRINK * epoch.travelled / epoch.A if epoch.A else math.inf
        eps = max(
            min(epoch.eps / SHRINK, left),
            epoch.eps / FASTEST,
            GAIN_SHARE * self._gain(epoch),
            least,
        )
        self.start, self.steps = epoch.y.objective, self.steps + epoch.steps
        self.early_A = 0.0
        return Epoch.at(epoch.y, eps, epoch.L)

    def move_start(self, objective: float) -> None:
        """The epoch has been started again, at a point with this objective."""
        self.start = objective

    def _gain(self, epoch: Epoch) -> float:
        gain = self.start - epoch.y.objective
        # Without Ψ's value, the distance covered tells what a prox step would have gained.
        return epoch.travelled / (epoch.A or math.inf) if math.isnan(gain) else gain
