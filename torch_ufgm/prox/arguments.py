"""Checks on the arguments of operators and geometries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.precision import widest

Values = float | Sequence[Any] | np.ndarray | Tensor
"""A number, or one number per entry."""


def tensor(name: str, values: Values, *, infinite: bool = False) -> Tensor:
    """A private copy of ``values``, so that the operator cannot change behind a run's back."""
    try:
        if isinstance(values, Tensor):
            copy = values.detach().clone()
        else:
            copy = torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {values!r}") from error
    if not copy.is_floating_point():
        copy = copy.to(widest(copy))
    if (copy.isnan() if infinite else ~copy.isfinite()).any():
        raise ValueError(f"{name} must be {'free of NaN' if infinite else 'finite'}")
    return copy


def number_or_tensor(name: str, values: Values, *, infinite: bool = False) -> float | Tensor:
    if isinstance(values, float) and math.isfinite(values):  # the method makes operators as it goes
        return float(values)
    copy = tensor(name, values, infinite=infinite)
    return copy if copy.ndim else float(copy)


def number(name: str, value: Values) -> float:
    checked = number_or_tensor(name, value)
    if isinstance(checked, Tensor):
        raise ValueError(f"{name} must be one number, got shape {tuple(checked.shape)}")
    return checked


def nonnegative(name: str, value: Values) -> float:
    checked = number(name, value)
    if checked < 0:
        raise ValueError(f"{name} must not be negative, got {checked}")
    return checked


def positive(name: str, value: Values) -> float:
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, got {checked}")
    return checked


def weighted(name: str, lam: Values, weights: Values | None) -> float | Tensor:
    """``lam * weights``, both nonnegative."""
    product: float | Tensor = 1.0
    for label, values in ((name, lam), ("weights", 1.0 if weights is None else weights)):
        factor = number_or_tensor(label, values)
        if torch.as_tensor(factor < 0).any():
            raise ValueError(f"{label} must not be negative")
        if isinstance(product, Tensor) and isinstance(factor, Tensor):
            product = product.to(factor.dtype).to(factor.device)
        product = product * factor
    return product


def check_fit(name: str, values: float | Tensor, shape: Sequence[int]) -> None:
    """``values`` must broadcast to ``shape`` without enlarging it."""
    if isinstance(values, Tensor):
        pairs = zip(reversed(values.shape), reversed(shape), strict=False)
        if values.ndim > len(shape) or any(own not in (1, other) for own, other in pairs):
            raise ValueError(
                f"{name} of shape {tuple(values.shape)} does not fit shape {tuple(shape)}"
            )


def check_dim(dim: int | None, shape: Sequence[int]) -> None:
    if dim is not None and not -len(shape) <= dim < len(shape):
        raise ValueError(f"dim={dim} does not fit shape {tuple(shape)}")


def check_matrix(owner: object, shape: Sequence[int], *, square: bool = False) -> None:
    if len(shape) != 2 or (square and shape[0] != shape[1]):
        kind = "a square matrix" if square else "a matrix"
        raise ValueError(f"{type(owner).__name__} needs {kind}, got shape {tuple(shape)}")
