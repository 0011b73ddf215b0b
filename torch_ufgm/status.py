"""What a run reports about itself."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum


class UFGMWarning(UserWarning):
    """A guarantee was lost, or a run ended short of its target."""


class Outcome(str, Enum):
    RUNNING = "running"
    CERTIFIED = "certified"
    STALLED = "stalled"
    PRECISION_LIMIT = "precision_limit"
    BUDGET = "budget"
    INFEASIBLE = "infeasible"

    def __str__(self) -> str:
        return self.value


_MEANING = {
    Outcome.RUNNING: "",
    Outcome.CERTIFIED: " The proof assumes that the problem is convex.",
    Outcome.STALLED: " Progress has stopped, with no proof.",
    Outcome.PRECISION_LIMIT: " Rounding hides further progress: use float64, or a looser target.",
    Outcome.BUDGET: " Call minimize again, or raise max_evals, to go on.",
    Outcome.INFEASIBLE: " The constraints cannot be met: a weighted sum of them is always missed.",
}


@dataclass(frozen=True)
class Status:
    """A snapshot of a run."""

    iteration: int = 0
    evaluations: int = 0  # closure calls
    objective: float = math.nan  # F + Ψ at the parameters; F alone if a prox has no value
    lower_bound: float = -math.inf  # proved not to exceed the optimal value
    gap: float = math.inf  # objective − lower_bound
    L: float = math.nan  # the smoothness estimate
    restarts: int = 0
    backtracks: int = 0  # rejected trials
    outcome: Outcome = Outcome.RUNNING
    estimated_gap: float = math.inf  # a guess from the run's last gains, not a proof
    target: float = math.nan  # the gap that eps and rtol ask for
    violation: float = 0.0  # the largest miss of a constraint in the closure

    def __str__(self) -> str:
        gap = f"at most {self.gap:.2g} above the optimum" if self.gap < math.inf else "gap unknown"
        gap += f", constraints missed by {self.violation:.2g}" if self.violation else ""
        guess = ""
        if (
            self.outcome not in (Outcome.RUNNING, Outcome.CERTIFIED, Outcome.INFEASIBLE)
            and self.target >= 0
        ):
            met = "met" if self.estimated_gap <= self.target else "not met"
            guess = (
                f" The target was probably {met}: the estimated gap is {self.estimated_gap:.1g}."
            )
            guess = guess if self.estimated_gap < math.inf else " Nothing shows how close it got."
        return (
            f"{self.outcome} after {self.iteration} iterations and {self.evaluations} closure "
            f"calls: objective {self.objective:.10g}, {gap}.{_MEANING[self.outcome]}{guess}"
        )
