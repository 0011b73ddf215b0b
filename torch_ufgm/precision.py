"""The package's own arithmetic is done in full precision, whatever the user has switched on."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor


@cache
def _has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest(like: Tensor) -> torch.dtype:
    """float64, unless the device lacks it."""
    return torch.float64 if _has_float64(like.device) else torch.float32


# Since torch 2.9 each backend has a setting of its own, beside the old one for all.
_BACKENDS: list[Any] = [
    matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(matmul := getattr(backend, "matmul", None), "fp32_precision")
]


class FullPrecision:
    """Inside the block, autocast and TF32 are off. ``lift`` lends them to a closure."""

    def __init__(self, device: torch.device) -> None:
        self.device = device.type

    def __enter__(self) -> FullPrecision:
        self.autocast = torch.amp.is_autocast_available(self.device) and torch.is_autocast_enabled(
            self.device
        )
        self.own = [backend.fp32_precision for backend in _BACKENDS]
        self.shared = None
        with suppress(RuntimeError):  # it cannot be read once a backend's own setting is in use
            self.shared = torch.get_float32_matmul_precision()
        self.lowered = self.shared != "highest" or not {"none", "ieee"}.issuperset(self.own)
        self.impose()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lift()

    def impose(self) -> None:
        self._set(False, "highest", ["ieee"] * len(_BACKENDS))

    def lift(self) -> None:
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
