"""The releases to compare with, and the differences from them that are no break.

Accept only a warning that is true, a corrected result, or a conflict that docs/upgrading.md states.
"""

from releases.rules import Accepted, Change

RELEASES = ["0c06c98", "8b93f28", "c2848b7"]

ACCEPTED = [
    Accepted(
        Change.HIGHER_LOSS,
        programs=["leftover_nan_stochastic", "stochastic_probe_between_steps", "gan_like"],
        releases=["8b93f28"],
        reason="These never call zero_grad. Under stochastic steps a closure adds to the gradients "
        "that are there, which is torch's convention and what accumulation needs. 8b93f28 cleared "
        "them, and no rule can serve both.",
    ),
    Accepted(
        Change.WARNS,
        programs=[
            "leftover_adam_step",
            "grad_norm_between",
            "closure_look_between",
            "val_grad_between",
        ],
        releases=["0c06c98", "8b93f28"],
        reason="The warning is true: step finds gradients that it did not leave, and drops them. "
        "It cannot tell them from gradients that were accumulated on purpose.",
    ),
    Accepted(
        Change.HIGHER_LOSS,
        programs=["two_matrices_leftover", "two_matrices_reinit_after_first"],
        releases=["0c06c98", "8b93f28"],
        reason="A small network is cut off after about 100 calls. Until a call shows that it is "
        "not convex, Newton steps may spend one call on each weight. It has caught up by 400 "
        "calls.",
    ),
    Accepted(
        Change.OTHER_ANSWER,
        programs=["two_matrices_nan_start"],
        releases=["c2848b7"],
        reason="A corrected result: a start that is not finite is a ValueError, as documented.",
    ),
]
