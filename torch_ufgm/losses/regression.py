"""Regression losses: convex functions of the residual ``r = target − input``, entry by entry.

Those that are piecewise linear have the form ``max α r`` over α in an interval, less
``epsilon |α|`` for the epsilon-insensitive loss. They name that kink to the optimizer.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .. import nonsmooth
from ..nonsmooth.naming import named
from .arguments import check_same_shape, check_setting, reduce_losses


def epsilon_insensitive(
    input: Tensor,
    target: Tensor,
    epsilon: float | Tensor = 0.1,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """The loss of support vector regression, ``max(0, |target − input| − epsilon)``.

    Args:
        input: Predictions of shape ``(N, *)``, for N samples.
        target: Targets of the same shape.
        epsilon: The largest residual that costs nothing, at least 0. A tensor must broadcast with
            ``input``, and may be a parameter. Default: 0.1.
        weight: Nonnegative weights of shape ``(N,)`` or ``(N, *)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N, *)``.

    Raises:
        ValueError: If ``epsilon`` or a weight is negative, the shapes do not fit, or
            ``reduction`` is unknown.
    """
    check_setting(epsilon, lambda e: e >= 0, "epsilon must not be negative")
    residual = _residual(input, target)
    if isinstance(epsilon, Tensor):
        # A named kink's settings are plain numbers. A tensor may be a parameter, or differ
        # between columns, so it goes into the kink's argument instead.
        losses = nonsmooth.relu(residual.abs() - epsilon)
    else:
        losses = named(
            lambda r: (r.abs() - epsilon).relu(), residual, "interval", -1.0, 1.0, float(epsilon)
        )
    return reduce_losses(losses, weight, reduction)


def pinball(
    input: Tensor,
    target: Tensor,
    quantile: float | Tensor = 0.5,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """The loss of quantile regression, ``max(quantile · r, (quantile − 1) · r)``.

    The residual r is ``target − input``.

    Args:
        input: Predictions of shape ``(N, *)``, for N samples.
        target: Targets of the same shape.
        quantile: The quantile to fit, from 0 to 1. A tensor must broadcast with ``input``, and so
            can give each column its own. Default: 0.5, the median.
        weight: Nonnegative weights of shape ``(N,)`` or ``(N, *)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N, *)``.

    Raises:
        ValueError: If ``quantile`` is out of its range, a weight is negative, the shapes do not
            fit, or ``reduction`` is unknown.
    """
    check_setting(quantile, lambda q: (q >= 0) & (q <= 1), "quantile must be between 0 and 1")
    residual = _residual(input, target)
    if isinstance(quantile, Tensor):
        # A named kink's settings are plain numbers. A tensor may be a parameter, or differ
        # between columns, so it goes into a linear term beside the kink instead.
        losses = nonsmooth.relu(residual) + (quantile - 1) * residual
    else:
        right_slope = float(quantile)
        left_slope = right_slope - 1

        def plain_loss(r: Tensor) -> Tensor:
            return torch.maximum(right_slope * r, left_slope * r)

        losses = named(plain_loss, residual, "interval", left_slope, right_slope)
    return reduce_losses(losses, weight, reduction)


def lp(
    input: Tensor, target: Tensor, p: float, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """``|target − input|ᵖ``, whose sum is the ℓp norm of the residual to the power p.

    Args:
        input: Predictions of shape ``(N, *)``, for N samples.
        target: Targets of the same shape.
        p: The power, from 1 (absolute errors) to 2 (squared errors).
        weight: Nonnegative weights of shape ``(N,)`` or ``(N, *)``. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(N, *)``.

    Raises:
        ValueError: If ``p`` is out of its range, a weight is negative, the shapes do not fit, or
            ``reduction`` is unknown.
    """
    if not 1 <= p <= 2:
        raise ValueError(f"p must be between 1 and 2, got {p}")
    residual = _residual(input, target)
    is_absolute_error = not isinstance(p, Tensor) and p == 1
    losses = nonsmooth.abs(residual) if is_absolute_error else residual.abs().pow(p)
    return reduce_losses(losses, weight, reduction)


def _residual(input: Tensor, target: Tensor) -> Tensor:
    """``target − input``, after checking the shapes."""
    check_same_shape(input, target)
    return target - input
