"""The package's own arithmetic is done in full precision, whatever the user has switched on."""

from __future__ import annotations

from contextlib import suppress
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


# Since torch 2.9 each backend has a setting of its own, beside the old one for all.
_BACKENDS: list[Any] = [
    matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(matmul := getattr(backend, "matmul", None), "fp32_precision")
]
EXACT = {"none", "ieee"}


class FullPrecision:
    """Inside the block, autocast and TF32 are off. ``lift`` lends them to a closure."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.casts = device.type, torch.amp.is_autocast_available(device.type)

    def __enter__(self) -> FullPrecision:
        self.autocast = self.casts and torch.is_autocast_enabled(self.device)
        self.own = [backend.fp32_precision for backend in _BACKENDS]
        self.shared = None
        if not (self.own and EXACT.issuperset(self.own)):
            with suppress(RuntimeError):  # it cannot be read once a backend's own setting is in use
                self.shared = torch.get_float32_matmul_precision()
        self.lowered = self.shared not in (None, "highest") or not EXACT.issuperset(self.own)
        self.impose()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lift()

    def impose(self) -> None:
        if self.autocast or self.lowered:
            self._set(False, "highest", ["ieee"] * len(_BACKENDS))

    def lift(self) -> None:
        if self.autocast or self.lowered:
            self._set(True, self.shared, self.own)

    def _set(self, autocast: bool, shared: str | None, own: list[str]) -> None:
        if self.autocast:
            torch.set_autocast_enabled(self.device, autocast)
            torch.clear_autocast_cache()  # it would hold the weights of an earlier trial
        if self.lowered:
            if self.shared and shared:
                torch.set_float32_matmul_precision(shared)
            for backend, setting in zip(_BACKENDS, own, strict=True):
                backend.fp32_precision = setting
