"""Convex losses, in the style of ``torch.nn.functional``, with valid subgradients at their kinks.

``weight`` holds nonnegative sample weights. ``reduction`` is ``"mean"`` (weighted, if there are
weights), ``"sum"`` or ``"none"``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .. import nonsmooth
from ..nonsmooth.naming import named
from .eigen import leading_eigenvector

__all__ = [
    "epsilon_insensitive",
    "hinge",
    "largest_eigenvalue",
    "lp",
    "multiclass_hinge",
    "pinball",
    "squared_hinge",
    "total_variation",
]

_passed = WeakTensorKeyDictionary()  # tensor -> the check it passed, and its version then


def _require(values: Tensor, rule: Callable[[Tensor], Tensor], message: str) -> None:
    """Check a tensor's values once, not at every call: each look waits for the device."""
    if torch.compiler.is_compiling():
        torch._assert_async(rule(values).all(), message)
        return
    stamp = None if values.is_inference() else (message, values._version)
    if stamp is None or _passed.get(values) != stamp:
        if not rule(values).all():
            raise ValueError(message)
        _passed[values] = stamp


def _check_setting(value: Any, rule: Callable[[Any], Any], message: str) -> None:
    if isinstance(value, Tensor):
        _require(value, rule, message)
    elif not rule(value):
        raise ValueError(f"{message}, got {value}")


def _reduce(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", got {reduction!r}')
    if weight is not None:
        if weight.shape != losses.shape[: weight.ndim]:
            raise ValueError(
                f"weight of shape {tuple(weight.shape)} does not fit losses of shape "
                f"{tuple(losses.shape)}: give one weight per sample, or one per loss"
            )
        _require(weight, lambda w: w >= 0, "weight must not be negative")
        weight = weight.reshape(weight.shape + (1,) * (losses.ndim - weight.ndim)).expand_as(losses)
        losses = losses * weight
    if reduction == "none":
        return losses
    if reduction == "sum":
        return losses.sum()
    return losses.mean() if weight is None else losses.sum() / weight.sum()


def _check_shapes(input: Tensor, target: Tensor) -> None:
    if input.shape != target.shape:
        raise ValueError(
            f"input has shape {tuple(input.shape)} and target {tuple(target.shape)}: they must "
            "be equal, as broadcasting would pair every score with every target"
        )


def _residual(input: Tensor, target: Tensor) -> Tensor:
    _check_shapes(input, target)
    return target - input


def _violation(input: Tensor, target: Tensor) -> Tensor:
    _check_shapes(input, target)
    _require(
        target,
        lambda y: (y == 1) | (y + 1 == 0),
        "hinge labels must be -1 or +1: turn labels y of 0 and 1 into 2 * y - 1",
    )
    return 1 - target * input


def hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """``max(0, 1 − target · input)``, for labels of −1 and +1."""
    return _reduce(nonsmooth.relu(_violation(input, target)), weight, reduction)


def squared_hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """``max(0, 1 − target · input)²``, for labels of −1 and +1."""
    return _reduce(_violation(input, target).relu().square(), weight, reduction)


def multiclass_hinge(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """Crammer and Singer's ``max(0, 1 + best other score − own score)``.

    ``input`` has a row of class scores for each sample, and ``target`` holds class indices.
    """
    if input.ndim != 2 or target.shape != input.shape[:1] or target.is_floating_point():
        raise ValueError(
            f"multiclass_hinge needs scores of shape (samples, classes) and one integer class per "
            f"sample, got shapes {tuple(input.shape)} and {tuple(target.shape)} of {target.dtype}"
        )
    classes = input.shape[1]
    _require(target, lambda y: (y >= 0) & (y < classes), f"classes must be 0 to {classes - 1}")
    own = target.long().unsqueeze(1)
    margins = (1 + input - input.gather(1, own)).scatter(1, own, 0.0)
    return _reduce(nonsmooth.max(margins, 1), weight, reduction)


def epsilon_insensitive(
    input: Tensor,
    target: Tensor,
    epsilon: float | Tensor = 0.1,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """``max(0, |target − input| − epsilon)``."""
    _check_setting(epsilon, lambda e: e >= 0, "epsilon must not be negative")
    r = _residual(input, target)
    if isinstance(epsilon, Tensor):  # it may be a parameter, or differ between columns
        return _reduce(nonsmooth.relu(r.abs() - epsilon), weight, reduction)
    losses = named(lambda r: (r.abs() - epsilon).relu(), r, "interval", -1.0, 1.0, float(epsilon))
    return _reduce(losses, weight, reduction)


def pinball(
    input: Tensor,
    target: Tensor,
    quantile: float | Tensor = 0.5,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """``max(quantile · r, (quantile − 1) · r)`` with ``r = target − input``."""
    _check_setting(quantile, lambda q: (q >= 0) & (q <= 1), "quantile must be between 0 and 1")
    r = _residual(input, target)
    if isinstance(quantile, Tensor):  # it may be a parameter, or differ between columns
        return _reduce(nonsmooth.relu(r) + (quantile - 1) * r, weight, reduction)
    slopes = float(quantile) - 1, float(quantile)
    losses = named(lambda r: torch.maximum(slopes[1] * r, slopes[0] * r), r, "interval", *slopes)
    return _reduce(losses, weight, reduction)


def lp(
    input: Tensor, target: Tensor, p: float, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """``|target − input| ** p`` for p from 1 to 2, whose sum is the ℓp norm to the power p."""
    if not 1 <= p <= 2:
        raise ValueError(f"p must be between 1 and 2, got {p}")
    r = _residual(input, target)
    kinked = not isinstance(p, Tensor) and p == 1
    return _reduce(nonsmooth.abs(r) if kinked else r.abs().pow(p), weight, reduction)


def total_variation(x: Tensor, dims: int | Sequence[int], isotropic: bool = False) -> Tensor:
    """The sum of the absolute differences between neighbours along each of ``dims``.

    With ``isotropic``, each entry's differences along all of them count by their ℓ2 norm. Those
    that would reach past the last entry are zero.
    """
    dims = [dims] if isinstance(dims, int) else list(dims)
    if (
        not dims
        or not all(-x.ndim <= dim < x.ndim for dim in dims)
        or len({d % x.ndim for d in dims}) < len(dims)
    ):
        raise ValueError(f"dims must be distinct dimensions of shape {tuple(x.shape)}, got {dims}")
    if not isotropic:
        return torch.stack([nonsmooth.abs(x.diff(dim=dim)).sum() for dim in dims]).sum()
    differences = [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in dims]
    return nonsmooth.norm(torch.stack(differences), 0).sum()


def largest_eigenvalue(
    input: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The largest eigenvalue of the symmetric part of a matrix, or of each in a batch.

    It is computed as ``vᵀ input v`` for a leading eigenvector v, so the gradient ``v vᵀ`` is a
    subgradient at repeated eigenvalues too.
    """
    if input.ndim < 2 or input.shape[-1] != input.shape[-2] or not input.numel():
        raise ValueError(f"largest_eigenvalue needs square matrices, got {tuple(input.shape)}")
    input = input.to_dense() if input.layout is not torch.strided else input
    matrices = input.reshape(-1, *input.shape[-2:]) if input.ndim > 2 else [input]
    values = []
    for matrix in matrices:
        v = leading_eigenvector(matrix.detach())
        values.append(v.dot(matrix.mv(v)) / v.dot(v))
    return _reduce(torch.stack(values).reshape(input.shape[:-2]), weight, reduction)
