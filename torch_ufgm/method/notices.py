"""The texts of a run's warnings and errors. Each says what happened, and what to do about it."""

from enum import Enum

# The error for a constraint in a closure that no line search is running.
NO_CONSTRAINTS_ON_BATCHES = (
    "a constraint is enforced only inside the closure of a UFGM that takes no stochastic steps, "
    "and whose closure stays the same. On minibatches, give the group a projection, or pass all "
    "the data through full_batch_closure. To evaluate the loss, use torch.no_grad()."
)

# The error for an objective with no minimum. It is formatted with the loss.
UNBOUNDED = (
    "the objective appears to be unbounded below: the loss has fallen to {:.3g} "
    "and the parameters keep growing. Check its sign, or add a penalty or a bound."
)


class Notice(Enum):
    """A warning that an optimizer gives once. Checkpoints store the names, so those are fixed."""

    NO_VALUE = (
        "A prox has no value (it is a bare function, or its value is infinite at its own "
        "output). The run converges, but reports the loss alone as its objective, gets no "
        "certificate and may need more calls. Supply it with prox.Custom(prox, value)."
    )
    CHANGED = (
        "The closure's function has changed (a new batch, dropout or a new weight), so the "
        "stored cuts, the certificate, and any optimal_value or radius were dropped. While it "
        "keeps changing the run takes stochastic steps, which prove nothing, unless "
        "stochastic=False. For minibatches pass stochastic=True, or see full_batch_closure; "
        "after a deliberate change, call warm_restart()."
    )
    CLAMPED = (
        "The closure edits the parameters, as x.data.clamp_() does, so its gradients do not fit "
        "its values. Remove the clamp and give the group a projection, such as prox.Box. Until "
        "then there is no certificate and no guarantee."
    )
    NOT_A_CONVEX_SET = (
        "A projection's set is not convex: an average of its points lies outside it. The run goes "
        "on by projected steps, which stay in the set, with no certificate and no guarantee."
    )
    LARGE_EPS = (
        "The target is large beside all that the run gained, so the result may be rough. "
        "Lower eps to suit the objective's scale, or give rtol instead."
    )
    VIOLATED = (
        "The run ended with a constraint missed by more than max_violation: see status.violation. "
        "If that is near rounding, use float64, scale the constraint, or raise max_violation."
    )
    NO_CLOSURE = (
        "step was called with no closure, so it takes stochastic steps on the gradients that are "
        "there. Those prove nothing. Pass stochastic=True to say that this is meant."
    )
    ACCUMULATED = (
        "Gradients that were accumulated before step were dropped: a line search needs the whole "
        "loss at every call. To accumulate over minibatches pass stochastic=True; for all the data "
        "see full_batch_closure. If they were left over, call zero_grad."
    )
    SKIPPED = "A batch's loss or gradient was not finite, so its step was skipped."
    WRONG_GRADIENT = (
        "The closure's gradients contradict its values, even over a short move: the gradient is "
        "wrong (clipped, scaled or detached), or the arithmetic is noisy (autocast, TF32). To "
        "scale the gradient, scale the loss before backward. The run goes on as a descent method, "
        "with no certificate and no guarantee."
    )
    CONSTRAINT_NOT_CONVEX = (
        "A constraint is not convex: at_most needs a convex value, at_least a concave one and "
        "equal an affine one. The run goes on locally, with no certificate and no guarantee."
    )
    CURVED_EQUALITY = (
        "The value of an equality constraint is not affine, so the problem is not convex. The run "
        "looks for a local solution, with no certificate and no guarantee."
    )
    COARSE_VIOLATION = (
        "A constraint is met only to max_violation, which is coarse beside the constraint's own "
        "size: see status.violation. Lower max_violation, or scale the constraint up."
    )
    BLOCKED = (
        "The line search finds no useful step: the loss is not finite near the parameters, or "
        "its gradient is wrong. If the loss has a domain, keep inside it with a projection."
    )
    NEW_GROUPS = (
        "The parameter groups have changed, so optimal_value and radius were dropped. "
        "Pass their new values to warm_restart()."
    )
    WRONG_VALUE = "The objective has fallen below optimal_value, which is ignored from now on."
    WRONG_RADIUS = "No minimiser lies within radius, which is ignored from now on."
