"""The losses of support vector machines, which charge a sample whose margin is below 1.

With labels y of −1 and +1, the margin of a score s is ``y s``. With several classes it is the
score of the sample's own class minus the best other score.
"""

from __future__ import annotations

from torch import Tensor

from .. import nonsmooth
from .arguments import check_entries, check_same_shape, reduce_losses


def hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The hinge loss, ``max(0, 1 − target · input)``.

    Args:
        input: Scores of shape ``(N, *)``, for N samples.
        target: Labels of −1 and +1, of the same shape.
        weight: Nonnegative weights of shape ``(N,)`` or ``(N, *)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N, *)``.

    Raises:
        ValueError: If a label is neither −1 nor +1, the shapes do not fit, a weight is negative,
            or ``reduction`` is unknown.
    """
    losses = nonsmooth.relu(_margin_violation(input, target))
    return reduce_losses(losses, weight, reduction)


def squared_hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The squared hinge loss, ``max(0, 1 − target · input)²``, which is smooth.

    Args:
        input: Scores of shape ``(N, *)``, for N samples.
        target: Labels of −1 and +1, of the same shape.
        weight: Nonnegative weights of shape ``(N,)`` or ``(N, *)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N, *)``.

    Raises:
        ValueError: If a label is neither −1 nor +1, the shapes do not fit, a weight is negative,
            or ``reduction`` is unknown.
    """
    losses = _margin_violation(input, target).relu().square()
    return reduce_losses(losses, weight, reduction)


def multiclass_hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """Crammer and Singer's loss, ``max(0, 1 + best other score − own score)``.

    Args:
        input: Scores of shape ``(N, C)``, for N samples and C classes.
        target: Integer classes from 0 to C − 1, of shape ``(N,)``.
        weight: Nonnegative weights of shape ``(N,)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N,)``.

    Raises:
        ValueError: If a class is not an integer in that range, the shapes do not fit, a weight is
            negative, or ``reduction`` is unknown.
    """
    has_a_row_per_target = input.ndim == 2 and target.shape == input.shape[:1]
    if not has_a_row_per_target or target.is_floating_point():
        raise ValueError(
            f"multiclass_hinge needs scores of shape (samples, classes) and one integer class per "
            f"sample, got shapes {tuple(input.shape)} and {tuple(target.shape)} of {target.dtype}"
        )
    classes = input.shape[1]
    check_entries(target, lambda y: (y >= 0) & (y < classes), f"classes must be 0 to {classes - 1}")

    own_class = target.long().unsqueeze(1)
    violations = 1 + input - input.gather(1, own_class)
    # A zero in the place of the own class makes each row's maximum at least 0.
    violations = violations.scatter(1, own_class, 0.0)
    return reduce_losses(nonsmooth.max(violations, 1), weight, reduction)


def _margin_violation(input: Tensor, target: Tensor) -> Tensor:
    """``1 − target · input``, after checking the shapes and the labels."""
    check_same_shape(input, target)
    check_entries(
        target,
        lambda y: (y == 1) | (y + 1 == 0),
        "hinge labels must be -1 or +1: turn labels y of 0 and 1 into 2 * y - 1",
    )
    return 1 - target * input
