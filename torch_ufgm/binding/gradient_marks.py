"""Tells the gradients that a step left in the parameters from those that the user has computed.

torch counts the in-place changes to a tensor in its ``_version``. After a step, each gradient gets
that count as an attribute. A gradient with no such mark, or with another count, is the user's.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

# The name of the attribute.
MARK = "_ufgm_version"


def mark_gradients(params: Sequence[Tensor]) -> None:
    """Mark the parameters' present gradients as left by a step."""
    for p in params:
        grad = p.grad
        if grad is not None:
            setattr(grad, MARK, grad._version)


def renew_marks(params: Sequence[Tensor]) -> None:
    """Mark again the gradients that have a mark, after copying has changed their counts."""
    mark_gradients([p for p in params if hasattr(p.grad, MARK)])


def users_gradients(params: Sequence[Tensor]) -> list[Tensor]:
    """The gradients that have been computed, or added to, since the last step."""
    grads = (p.grad for p in params)
    return [g for g in grads if g is not None and getattr(g, MARK, None) != g._version]


def has_one_pass_since_mark(grad: Tensor) -> bool:
    """Whether a step left this gradient, and exactly one in-place operation has run on it since."""
    return getattr(grad, MARK, None) == grad._version - 1
