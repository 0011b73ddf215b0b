"""The warnings of a run. Each is given once."""

from enum import Enum


class Notice(Enum):
    NO_VALUE = (
        "A prox has no value (it is a bare function, or its value is infinite at its own "
        "output). The run converges, but reports the loss alone as its objective, gets no "
        "certificate and may need more calls. Supply it with prox.Custom(prox, value)."
    )
    CHANGED = (
        "The closure's function has changed (a new batch, dropout or a new weight), so the "
        "stored cuts, the certificate, and any optimal_value or radius were dropped. No "
        "guarantee holds while it keeps changing. After a deliberate change, call "
        "warm_restart(); for data in batches, see full_batch_closure."
    )
    NOT_CONVEX = (
        "The closure's gradients contradict its values: the loss is not convex, its gradient "
        "is wrong (clipped, scaled or detached), or its arithmetic is noisy (autocast, TF32). "
        "The run goes on as a descent method, with no certificate and no guarantee."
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
