"""Checks and copies the arguments of operators and geometries.

In every function ``name`` is the argument's name as the user wrote it, for the error message.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.precision import widest

# What a user may give for a setting: one number, or one number per entry.
Values = float | Sequence[Any] | np.ndarray | Tensor


def tensor(name: str, values: Values, *, allow_infinite: bool = False) -> Tensor:
    """``values`` as a new floating-point tensor with no NaN.

    It is a copy, so that a later edit of the user's tensor cannot change an operator during a run.
    """
    try:
        if isinstance(values, Tensor):
            copy = values.detach().clone()
        else:
            copy = torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {values!r}") from error
    if not copy.is_floating_point():
        copy = copy.to(widest(copy))

    if allow_infinite:
        if copy.isnan().any():
            raise ValueError(f"{name} must be free of NaN")
    elif not copy.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return copy


def number_or_tensor(name: str, values: Values, *, allow_infinite: bool = False) -> float | Tensor:
    """``values`` as a float if it has no dimensions, and otherwise as a new tensor."""
    if isinstance(values, float) and math.isfinite(values):
        # The optimizer builds operators during a run, so this common case makes no tensor.
        return float(values)
    copy = tensor(name, values, allow_infinite=allow_infinite)
    return float(copy) if copy.ndim == 0 else copy


def number(name: str, value: Values) -> float:
    """``value`` as one finite float."""
    checked = number_or_tensor(name, value)
    if isinstance(checked, Tensor):
        raise ValueError(f"{name} must be one number, got shape {tuple(checked.shape)}")
    return checked


def nonnegative(name: str, value: Values) -> float:
    """``value`` as one finite float that is at least 0."""
    checked = number(name, value)
    if checked < 0:
        raise ValueError(f"{name} must not be negative, got {checked}")
    return checked


def positive(name: str, value: Values) -> float:
    """``value`` as one finite float that is above 0."""
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, got {checked}")
    return checked


def weighted(name: str, lam: Values, weights: Values | None) -> float | Tensor:
    """``lam * weights``, after checking that neither is negative. Missing weights count as 1."""
    strength = _nonnegative_values(name, lam)
    if weights is None:
        return strength
    factors = _nonnegative_values("weights", weights)
    if isinstance(strength, Tensor) and isinstance(factors, Tensor):
        strength = strength.to(factors.dtype).to(factors.device)
    return strength * factors


def _nonnegative_values(name: str, values: Values) -> float | Tensor:
    checked = number_or_tensor(name, values)
    if holds_anywhere(checked < 0):
        raise ValueError(f"{name} must not be negative")
    return checked


def holds_anywhere(condition: bool | Tensor) -> bool:
    """Whether a condition on a setting, which may be a number or a tensor, holds in any entry."""
    return bool(condition.any()) if isinstance(condition, Tensor) else condition


def check_fit(name: str, values: float | Tensor, shape: Sequence[int]) -> None:
    """Raise ``ValueError`` unless ``values`` broadcasts to ``shape`` without enlarging it."""
    if not isinstance(values, Tensor):
        return
    trailing_sizes = zip(reversed(values.shape), reversed(shape), strict=False)
    sizes_match = all(size in (1, wanted) for size, wanted in trailing_sizes)
    if values.ndim > len(shape) or not sizes_match:
        raise ValueError(f"{name} of shape {tuple(values.shape)} does not fit shape {tuple(shape)}")


def check_dim(dim: int | None, shape: Sequence[int]) -> None:
    """Raise ``ValueError`` unless ``dim`` is None or a dimension of ``shape``."""
    if dim is not None and not -len(shape) <= dim < len(shape):
        raise ValueError(f"dim={dim} does not fit shape {tuple(shape)}")


def check_matrix(owner: object, shape: Sequence[int], *, square: bool = False) -> None:
    """Raise ``ValueError``, naming the class of ``owner``, unless ``shape`` is a matrix's."""
    if len(shape) != 2 or (square and shape[0] != shape[1]):
        kind = "a square matrix" if square else "a matrix"
        raise ValueError(f"{type(owner).__name__} needs {kind}, got shape {tuple(shape)}")
