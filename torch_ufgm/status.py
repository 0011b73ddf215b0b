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
            which no certificate is within reach. ``Status.converged`` says whether it got there.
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
        estimated_gap: The likely gap, which is not a proof. Once a run has ended with no proof,
            it is measured. While it runs, it is a guess from the last gains. It is ``inf`` if
            nothing shows how close the run got, or if the problem is known not to be convex.
        target: The gap that was asked for, ``max(eps, rtol · |objective|)``. It is NaN before
            the first closure call, and during stochastic steps.
        violation: The largest amount by which a constraint in the closure is missed.
        reason: Why the run has no proof or has not converged, and what to do about it. For a
            certificate, whether convexity was shown or is assumed. It is empty until the run ends.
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
    reason: str = ""
    # Whether the run has measured that no nearby point is better by more than the target.
    _measured_minimum: bool = field(default=False, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the run has ended at a minimum that meets its constraints, if only a local one.

        A proof or a measurement shows that no nearby point is better by more than the target.
        """
        return self.success or (self._measured_minimum and self._feasible)

    @property
    def success(self) -> bool:
        """Whether the run has converged, and the problem is not known to be nonconvex."""
        if not self._feasible:
            return False
        if self.outcome in (Outcome.STALLED, Outcome.PRECISION_LIMIT):
            return self.estimated_gap <= self.target
        return self.outcome == Outcome.CERTIFIED

    def __str__(self) -> str:
        sentences = [
            f"{self._describe_success()} after {self.iteration} iterations and {self.evaluations} "
            f"closure calls: objective {self.objective:.10g}, {self._describe_accuracy()}."
        ]
        if self.reason:
            sentences.append(self.reason)
        has_target = self.target >= 0  # false for NaN
        is_local_minimum = self.converged and not self.success
        if self.outcome in _UNPROVED_ENDINGS and has_target and not is_local_minimum:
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
        if self.converged:
            return f"local minimum ({self.outcome})"
        return f"no success ({self.outcome})"

    def _describe_accuracy(self) -> str:
        """The proved gap, and the violation if there is one."""
        text = f"at most {self.gap:.2g} above the optimum" if self.gap < math.inf else "gap unknown"
        if self.violation:
            text += f", constraints missed by {self.violation:.2g}"
        return text

    def _describe_estimate(self) -> str:
        """A sentence on whether a run that has no proof probably met its target."""
        verdict = (
            "The target was probably met" if self.success else "The target was probably not met"
        )
        if self.estimated_gap < math.inf:
            return f"{verdict}: the estimated gap is {self.estimated_gap:.1g}."
        unknown = "Nothing shows how close it got."
        return f"{verdict}. {unknown}" if self.outcome == Outcome.BUDGET else unknown
