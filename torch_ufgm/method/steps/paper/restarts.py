"""When an epoch of the paper's method ends, and which accuracy eps the next one aims at.

An epoch is a run of Algorithm 1 between two restarts. If the optimal value is known, the paper's
Algorithm 2 restarts once y is within eps of it. Otherwise a heuristic uses the paper's invariant,

    F(y) + Ψ(y) − optimal value ≤ eps / 2 + ξ(origin, x*) / A.

With v standing in for the minimiser x*, an epoch has done its work once the second term is down to
the first. The heuristic affects only the speed, and never a certificate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...saved import Saved, keys
from .step import Epoch

# A restart divides eps by at least this. Raising it gives fewer and longer epochs.
MIN_EPS_REDUCTION = 4

# A restart divides eps by at most this. Raising it follows fast progress more closely, and risks
# an eps far below the true gap.
MAX_EPS_REDUCTION = 32

# eps stays above this share of an epoch's gain, which shows how large the gap is. Raising it keeps
# the steps long for longer.
GAIN_SHARE = 0.1

# The steps that an epoch takes before it may end. Raising it makes restarts rarer.
MIN_EPOCH_STEPS = 2

# A grows by jumps, so this share of the awaited A ends the wait. Raising it lengthens the epochs.
AWAITED_SHARE = 0.7

# The steps that an epoch may always spend waiting for A. Later it may spend as many as all earlier
# epochs took. Raising it lengthens the early epochs.
MIN_WAIT_STEPS = 32

# A wait for A was worth its steps if it multiplied the epoch's gain by more than this. Raising it
# shortens more of the waits.
WORTHWHILE_GAIN_RATIO = 1.5


def halving(epoch: Epoch, optimal_value: float, L0: float, least_eps: float) -> Epoch:
    """Apply the paper's Algorithm 2: once y is an eps-minimiser, start again with half the eps."""
    if epoch.y.objective - optimal_value <= epoch.eps:
        return Epoch.at(epoch.y, max(epoch.eps / 2, least_eps), L0)
    return epoch


@dataclass
class AdaptiveRestarts(Saved):
    """The heuristic for an unknown optimal value.

    Short steps make v a poor stand-in for x*. So an epoch that looks done also waits until its A
    is near the final A of the epoch before.
    """

    SECTION = "restarts"
    KEYS = keys(
        "early_A early_gain", start="start_objective", weight="awaited_A", steps="earlier_steps"
    )

    start_objective: float  # at the epoch's origin
    awaited_A: float = 0.0  # the A that this epoch waits for
    earlier_steps: int = 0  # in all earlier epochs
    early_A: float = 0.0  # A when this epoch first looked done, or 0 if it has not yet
    early_gain: float = 0.0  # the epoch's gain at that time

    def after_step(self, epoch: Epoch, least_eps: float) -> Epoch:
        """Return the epoch to go on with, which is a new one if this one has done its work."""
        gain = self._gain(epoch)
        eps = max(epoch.eps, GAIN_SHARE * gain)  # raising eps keeps the invariant
        looks_done = epoch.steps >= MIN_EPOCH_STEPS and epoch.travelled / epoch.A <= eps / 2
        if looks_done and not self.early_A:
            self.early_A = epoch.A
            self.early_gain = gain
        reached_A = AWAITED_SHARE * self.awaited_A <= epoch.A
        has_waited = reached_A or epoch.steps > max(MIN_WAIT_STEPS, self.earlier_steps)
        if not (looks_done and has_waited):
            return replace(epoch, eps=eps) if eps > epoch.eps else epoch
        if gain <= WORTHWHILE_GAIN_RATIO * self.early_gain:
            # Near a sharp minimum the wait brings nothing, so the next one may be shorter.
            self.awaited_A = max(self.early_A, epoch.A / MIN_EPS_REDUCTION)
        else:
            self.awaited_A = epoch.A
        return self.restart(epoch, least_eps)

    def restart(self, epoch: Epoch, least_eps: float) -> Epoch:
        """End the epoch, and return the next, which starts at its y and keeps its L."""
        likely_gap = MIN_EPS_REDUCTION * epoch.travelled / epoch.A if epoch.A else math.inf
        wanted = min(epoch.eps / MIN_EPS_REDUCTION, likely_gap)
        eps = max(wanted, epoch.eps / MAX_EPS_REDUCTION, GAIN_SHARE * self._gain(epoch), least_eps)
        self.start_objective = epoch.y.objective
        self.earlier_steps += epoch.steps
        self.early_A = 0.0
        return Epoch.at(epoch.y, eps, epoch.L)

    def move_start(self, objective: float) -> None:
        """Note that the epoch has been started again, at a point with this objective."""
        self.start_objective = objective

    def _gain(self, epoch: Epoch) -> float:
        """Return how far the objective has fallen in this epoch."""
        gain = self.start_objective - epoch.y.objective
        if math.isnan(gain):
            # Ψ has no value. The distance covered tells what a prox step would have gained.
            return epoch.travelled / (epoch.A or math.inf)
        return gain
