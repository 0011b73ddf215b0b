"""What a run reports about itself: its counts, its objective, its gap and how it ended.

The objective is F + Ψ, where the closure computes F and the groups' hooks make up Ψ. A gap is
the objective minus the optimal value. Pickles name this module, so its classes cannot move.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum


class UFGMWarning(UserWarning):
    """A guarantee was lost, or a run ended short of its target."""


class Outcome(str, Enum):
    """How a run ended. Each member equals its name in lower case, as in ``outcome == "budget"``.

    Attributes:
        RUNNING: The run has not ended.
        CERTIFIED: The gap is proved to be within the target, provided that the problem is convex.
        STALLED: Progress has stopped, and there is no proof. This is the normal end of a run for
            which no certificate is within reach.
        PRECISION_LIMIT: Rounding hides further progress. Use float64, or a looser target.
        BUDGET: ``minimize`` has used its ``max_evals`` closure calls. It can be called again.
        INFEASIBLE: There is evidence that the constraints in the closure cannot be met.
    """

    RUNNING = "running"
    CERTIFIED = "certified"
    STALLED = "stalled"
    PRECISION_LIMIT = "precision_limit"
    BUDGET = "budget"
    INFEASIBLE = "infeasible"

    def __str__(self) -> str:
        return self.value


# The sentence that a printed status adds to explain each ending.
_EXPLANATIONS = {
    Outcome.CERTIFIED: "The proof assumes that the problem is convex.",
    Outcome.STALLED: "Progress has stopped, with no proof.",
    Outcome.PRECISION_LIMIT: "Rounding hides further progress: use float64, or a looser target.",
    Outcome.BUDGET: "Call minimize again, or raise max_evals, to go on.",
    Outcome.INFEASIBLE: "The constraints cannot be met: a weighted sum of them is always missed.",
}

# The endings that prove nothing, after which only the estimated gap says how close the run got.
_UNPROVED_ENDINGS = (Outcome.STALLED, Outcome.PRECISION_LIMIT, Outcome.BUDGET)


@dataclass(frozen=True)
class Status:
    """An immutable snapshot of a run, from ``optimizer.status`` or ``optimizer.minimize``.

    ``str(status)`` describes it in a few sentences.

    Attributes:
        iteration: The number of iterations so far.
        evaluations: The number of closure calls so far.
        objective: F + Ψ at the parameters, or F alone if a prox was given without its value.
            It is NaN before the first closure call.
        lower_bound: A number that is proved not to exceed the optimal value of a convex problem.
            It is ``-inf`` while there is no proof.
        gap: ``objective − lower_bound``, which bounds how far the objective is above the optimal
            value. It is ``inf`` while there is no proof.
        L: The estimate of F's smoothness constant, which acts as an inverse step size.
        restarts: The number of times that the method has restarted.
        backtracks: The number of trial points that were rejected.
        outcome: How the run ended, or ``Outcome.RUNNING``.
        estimated_gap: A guess of the true gap from the run's last gains, which is not a proof.
            It is ``inf`` if nothing shows how close the run got.
        target: The gap that was asked for, ``max(eps, rtol · |objective|)``. It is NaN before
            the first closure call, and during stochastic steps.
        violation: The largest amount by which a constraint in the closure is missed.
    """

    iteration: int = 0
    evaluations: int = 0
    objective: float = math.nan
    lower_bound: float = -math.inf
    gap: float = math.inf
    L: float = math.nan
    restarts: int = 0
    backtracks: int = 0
    outcome: Outcome = Outcome.RUNNING
    estimated_gap: float = math.inf
    target: float = math.nan
    violation: float = 0.0
    # Whether ``violation`` is within the optimizer's ``max_violation``.
    _feasible: bool = field(default=True, repr=False)

    @property
    def success(self) -> bool:
        """Whether the run has ended, its constraints hold, and its target is proved or likely."""
        if self.outcome in (Outcome.RUNNING, Outcome.INFEASIBLE) or not self._feasible:
            return False
        return self.outcome is Outcome.CERTIFIED or self.estimated_gap <= self.target

    def __str__(self) -> str:
        sentences = [
            f"{self._describe_success()} after {self.iteration} iterations and {self.evaluations} "
            f"closure calls: objective {self.objective:.10g}, {self._describe_accuracy()}."
        ]
        if self.outcome in _EXPLANATIONS:
            sentences.append(_EXPLANATIONS[self.outcome])
        has_target = self.target >= 0  # false for NaN
        if self.outcome in _UNPROVED_ENDINGS and has_target:
            sentences.append(self._describe_estimate())
        return " ".join(sentences)

    def _describe_success(self) -> str:
        """The opening words of a printed status."""
        if self.outcome == Outcome.RUNNING:
            return "running"
        if self.outcome == Outcome.CERTIFIED:
            return "certified success"
        if self.success:
            return f"probable success ({self.outcome})"
        return f"no success ({self.outcome})"

    def _describe_accuracy(self) -> str:
        """The proved gap, and the violation if there is one."""
        text = f"at most {self.gap:.2g} above the optimum" if self.gap < math.inf else "gap unknown"
        if self.violation:
            text += f", constraints missed by {self.violation:.2g}"
        return text

    def _describe_estimate(self) -> str:
        """A sentence on whether a run that has no proof probably met its target."""
        if self.estimated_gap == math.inf:
            return "Nothing shows how close it got."
        met = "met" if self.success else "not met"
        return f"The target was probably {met}: the estimated gap is {self.estimated_gap:.1g}."
