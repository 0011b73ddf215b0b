"""The text of ``status.reason``: what is known of a result, and what to do about it."""

from __future__ import annotations

from ...prox.geometry import Entropy
from ...prox.sets import Simplex
from ..composite import Composite
from .evidence import Evidence, Finding

SHOWN = "The gap is proved. The rules of convex programming show that the loss is convex."
ASSUMED = (
    "The gap is proved if the problem is convex. That is assumed: the rules could not show it, and "
    "no call has contradicted it."
)
INFEASIBLE = "The constraints cannot be met: a weighted sum of them is always missed. Relax one."
VIOLATED = (
    "A constraint is missed by more than max_violation. If that is near rounding, use float64, "
    "scale the constraint, or raise max_violation."
)
STOCHASTIC = (
    "Stochastic steps prove nothing, and measure nothing. To finish on all the data, see "
    "full_batch_closure."
)
OUT_OF_CALLS = (
    "max_evals ran out. Call minimize again to go on. If progress is slow, standardise the columns "
    "of the data, add a ridge, or see explain() for kinks that were not recognised."
)

MEASURED = "A measurement shows that no nearby point is better by more than the target."
LOCAL = "The problem is not convex, so this minimum is local, and a lower one may lie elsewhere."
MASKED = (
    "Some entries affect the loss but get no gradient, as after a mask or a detach. They were held "
    "fixed, and there can be no proof."
)
NO_PROOF = "There is no proof. A ridge on the weights, or a radius, would allow one."
PROOF_FELL_SHORT = "The proof fell short of that. A larger ridge, or float64, may complete it."
NO_VALUE = "There is no proof, because a prox has no value. Give it one with prox.Custom."
FLAT = (
    "The objective is flat along some direction, so the parameters are not determined, or lie on a "
    "plateau. Add a ridge, or try another start."
)

FAILURES = {
    Finding.NO_ROOM: (
        "The checks before an ending need more calls in one go than max_evals allows. Call "
        "minimize again with a larger one."
    ),
    Finding.ROUNDING: "Rounding hides further progress. Use float64, or a looser target.",
    Finding.KINKS: (
        "Progress has stopped at kinks, and nothing shows that this is a minimum. See explain() "
        "for how to have them recognised, or add a ridge."
    ),
    Finding.BLOCKED: (
        "The loss or its gradient is not finite close to the parameters, which blocks every step. "
        "If the loss has a domain, keep well inside it with a projection."
    ),
    Finding.WRONG_GRADIENT: (
        "The closure's gradient is not the derivative of its loss. Look for a detach, or for "
        "clipping or scaling of gradients, and turn autocast off."
    ),
}
UNCHECKED = "No measurement backs this result. Call minimize again to check it."
NOT_CONVEX = "As the closure gives it, the problem is not convex, so there can be no proof."
UNEVEN_UNITS = "The parameters' scales differ widely, so standardise the columns of the data."
USE_ENTROPY = "For a loss with logarithms on a simplex, give the group geometry=prox.Entropy()."


def of_minimum(evidence: Evidence, is_convex: bool, has_bound: bool, has_value: bool) -> str:
    """Why a converged run has no certificate."""
    if evidence.masked:
        return f"{MEASURED} {MASKED}"
    if not is_convex:
        why = LOCAL
    elif not has_value:
        why = NO_VALUE
    else:
        why = PROOF_FELL_SHORT if has_bound else NO_PROOF
    flat = [FLAT] if evidence.finding is Finding.FLAT else []
    return " ".join([MEASURED, why, *flat])


def of_failure(evidence: Evidence) -> str:
    """Why a feasible run has ended without converging."""
    text = FAILURES.get(evidence.finding, UNCHECKED)
    if evidence.uneven_units and evidence.finding in (Finding.ROUNDING, Finding.KINKS):
        return f"{text} {UNEVEN_UNITS}"
    return text


def with_advice(failure: str, is_convex: bool, space: Composite) -> str:
    """The text of a failure, with what the calls and the groups' hooks add to it."""
    sentences = [failure]
    if not is_convex:
        sentences.append(NOT_CONVEX)
    for block in space.blocks:
        if isinstance(block.op, Simplex) and not isinstance(block.geometry, Entropy):
            return " ".join([*sentences, USE_ENTROPY])
    return " ".join(sentences)
