"""What a solver of a training problem starts from, and what it yields."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor


class WarmStart(NamedTuple):
    """A primal and a dual point to start from."""

    coef: Tensor  # w, followed by the intercept if there is one
    multipliers: Tensor  # one for each row


@dataclass(frozen=True)
class Estimate:
    """The best coefficients and multipliers so far, the gap that they prove, and the work done."""

    coef: Tensor
    multipliers: Tensor
    objective: float  # at ``coef``
    lower_bound: float  # on the optimum, from ``multipliers``
    gap: float  # relative to the objective
    steps: int = 0  # Newton steps
    evaluations: int = 0  # of the smoothed objective
    backtracks: int = 0  # halvings of a step's length
    L: float = 1.0  # the inverse of the last step's length

    def as_warm_start(self) -> WarmStart:
        return WarmStart(self.coef, self.multipliers)

    def after(self, earlier: Estimate | None) -> Estimate:
        """Return this estimate with the work of an earlier solve, if any, added to its own."""
        if earlier is None:
            return self
        return replace(
            self,
            steps=self.steps + earlier.steps,
            evaluations=self.evaluations + earlier.evaluations,
            backtracks=self.backtracks + earlier.backtracks,
        )
