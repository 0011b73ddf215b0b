"""What a run reports about itself."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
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


_VERDICT = {Outcome.RUNNING: "running", Outcome.CERTIFIED: "certified success"}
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
    _feasible: bool = field(default=True, repr=False)  # that miss is within max_violation

    @property
    def success(self) -> bool:
        """Whether the run has ended, its constraints hold, and its target is proved or likely."""
        if self.outcome in (Outcome.RUNNING, Outcome.INFEASIBLE) or not self._feasible:
            return False
        return self.outcome is Outcome.CERTIFIED or self.estimated_gap <= self.target

    def __str__(self) -> str:
        gap = f"at most {self.gap:.2g} above the optimum" if self.gap < math.inf else "gap unknown"
        gap += f", constraints missed by {self.violation:.2g}" if self.violation else ""
        verdict = f"{'probable' if self.success else 'no'} success ({self.outcome})"
        verdict = _VERDICT.get(self.outcome, verdict)
        return (
            f"{verdict} after {self.iteration} iterations and {self.evaluations} closure "
            f"calls: objective {self.objective:.10g}, {gap}.{_MEANING[self.outcome]}{self._guess()}"
        )

    def _guess(self) -> str:
        if self.outcome in (*_VERDICT, Outcome.INFEASIBLE) or not self.target >= 0:
            return ""
        if self.estimated_gap == math.inf:
            return " Nothing shows how close it got."
        met = "met" if self.success else "not met"
        return f" The target was probably {met}: the estimated gap is {self.estimated_gap:.1g}."
