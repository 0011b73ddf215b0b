"""What the losses share: checks on their arguments, and the weighted reduction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary


class _PassedCheck(NamedTuple):
    """A record that a tensor has passed a check."""

    message: str  # the check's error message, which identifies it
    version: int  # the tensor's count of in-place edits at the time


# The last check that each living tensor has passed.
_passed_checks = WeakTensorKeyDictionary()


def check_entries(values: Tensor, is_valid: Callable[[Tensor], Tensor], message: str) -> None:
    """Raise ``ValueError(message)`` unless ``is_valid(values)`` is true in every entry.

    Reading the result makes the host wait for the device, and a closure passes the same labels at
    every call. So a tensor that has passed is checked again only after an in-place edit.
    """
    if torch.compiler.is_compiling():
        torch._assert_async(is_valid(values).all(), message)
        return
    # An inference tensor does not count its edits, so it is checked every time.
    check = None if values.is_inference() else _PassedCheck(message, values._version)
    if check is not None and _passed_checks.get(values) == check:
        return
    if not is_valid(values).all():
        raise ValueError(message)
    _passed_checks[values] = check


def check_setting(value: float | Tensor, is_valid: Callable[[Any], Any], message: str) -> None:
    """Raise ``ValueError`` unless a number, or every entry of a tensor, is valid."""
    if isinstance(value, Tensor):
        check_entries(value, is_valid, message)
    elif not is_valid(value):
        raise ValueError(f"{message}, got {value}")


def check_same_shape(input: Tensor, target: Tensor) -> None:
    """Raise ``ValueError`` if the shapes differ, even where they would broadcast."""
    if input.shape != target.shape:
        raise ValueError(
            f"input has shape {tuple(input.shape)} and target {tuple(target.shape)}: they must "
            "be equal, as broadcasting would pair every score with every target"
        )


def reduce_losses(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    """The weighted losses themselves, their sum, or their sum over that of the weights."""
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", got {reduction!r}')
    if weight is not None:
        weight = _weight_per_loss(weight, losses)
        losses = losses * weight
    if reduction == "none":
        return losses
    if reduction == "sum":
        return losses.sum()
    if weight is None:
        return losses.mean()
    return losses.sum() / weight.sum()


def _weight_per_loss(weight: Tensor, losses: Tensor) -> Tensor:
    """The weights in the shape of the losses, whose *leading* dimensions they must match."""
    if weight.shape != losses.shape[: weight.ndim]:
        raise ValueError(
            f"weight of shape {tuple(weight.shape)} does not fit losses of shape "
            f"{tuple(losses.shape)}: give one weight per sample, or one per loss"
        )
    check_entries(weight, lambda w: w >= 0, "weight must not be negative")
    trailing_dimensions = (1,) * (losses.ndim - weight.ndim)
    return weight.reshape(weight.shape + trailing_dimensions).expand_as(losses)
