"""The package's own arithmetic is done in full precision, whatever the user has switched on."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor


def widest(like: Tensor) -> torch.dtype:
    """float64, unless the device lacks it, as Apple's does."""
    if not (like.is_cpu or like.is_cuda):
        try:
            like.new_zeros(1, dtype=torch.float64)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


# Since torch 2.9 there is a tree of settings, in which one that is unset reads as its parent.
# Parents come first here. cudnn's attribute is that of the whole CUDA backend.
_LEVELS: list[Any] = [
    level
    for level in (
        torch.backends,
        torch.backends.cudnn,
        torch.backends.cuda.matmul,
        getattr(torch.backends.mkldnn, "matmul", None),
    )
    if hasattr(level, "fp32_precision")
]
_PRODUCTS = _LEVELS[2:]
EXACT = ("none", "ieee")


class FullPrecision:
    """Inside the block, autocast and TF32 are off. ``lift`` lends them to a closure."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.casts = device.type, torch.amp.is_autocast_available(device.type)
        self.undo: list[Callable[[], None]] = []

    def __enter__(self) -> FullPrecision:
        self.impose()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lift()

    def impose(self) -> None:
        if self.casts and torch.is_autocast_enabled(self.device):
            self._autocast(False)
            self.undo.append(partial(self._autocast, True))
        if _PRODUCTS and all(level.fp32_precision in EXACT for level in _PRODUCTS):
            return
        shared = "highest"
        with suppress(RuntimeError):  # the older switch cannot be read beside the newer ones
            shared = torch.get_float32_matmul_precision()
        # Once its parents are exact, a setting that still reads as inexact is the user's own.
        for level in _LEVELS:
            if (setting := level.fp32_precision) not in EXACT:
                self.undo.append(partial(setattr, level, "fp32_precision", setting))
                level.fp32_precision = "ieee"
        if shared != "highest":
            for level in _PRODUCTS:  # the older switch overwrites these
                self.undo.append(partial(setattr, level, "fp32_precision", "none"))
            self.undo.append(partial(torch.set_float32_matmul_precision, shared))
            torch.set_float32_matmul_precision("highest")

    def lift(self) -> None:
        while self.undo:
            self.undo.pop()()

    def _autocast(self, enabled: bool) -> None:
        torch.set_autocast_enabled(self.device, enabled)
        torch.clear_autocast_cache()  # it would hold the weights of an earlier trial
