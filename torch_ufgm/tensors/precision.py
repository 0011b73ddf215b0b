"""Keeps the package's own arithmetic in full precision, whatever the user has switched on.

Autocast and TF32 round the inputs of matrix products to about three digits or fewer. That may suit
the user's closure, but it would spoil projections and lower bounds.

torch has two interfaces for TF32. The legacy one is ``torch.set_float32_matmul_precision``. Since
torch 2.9 there is also a tree of backends that each have an attribute ``fp32_precision``, where a
backend that is unset reports its parent's value. A user may have used either.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

# The values of ``fp32_precision`` under which float32 products are not rounded further.
FULL_PRECISION_SETTINGS = ("none", "ieee")


def _with_fp32_precision(*backends: Any) -> list[Any]:
    """Those of the backends that have the attribute in this version of torch."""
    return [backend for backend in backends if hasattr(backend, "fp32_precision")]


# The leaves of the tree that govern matrix products, on CUDA and on the CPU.
_MATMUL_BACKENDS = _with_fp32_precision(
    torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
)

# Those leaves and their ancestors, parents first. cudnn's attribute is that of all of CUDA.
_BACKENDS = _with_fp32_precision(torch.backends, torch.backends.cudnn) + _MATMUL_BACKENDS


def widest(like: Tensor) -> torch.dtype:
    """float64, or float32 if the device of ``like`` lacks float64, as Apple's does."""
    if like.is_cpu or like.is_cuda:
        return torch.float64
    try:
        like.new_zeros(1, dtype=torch.float64)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def svd_driver(matrix: Tensor) -> str | None:
    """The ``driver`` with which torch's SVD of this matrix is accurate to rounding.

    Lower bounds rest on singular values, and CUDA's default driver only approximates them.
    """
    return "gesvd" if matrix.is_cuda else None


class FullPrecision:
    """A context in which autocast and TF32 are off.

    To run the user's closure under the user's own settings inside the context, call ``lift``
    before it and ``impose`` after it.
    """

    def __init__(self, device: torch.device) -> None:
        self._device_type = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        # Calls that restore the user's settings, to be made from last to first.
        self._undo: list[Callable[[], None]] = []

    def __enter__(self) -> FullPrecision:
        self.impose()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lift()

    def impose(self) -> None:
        """Switch off autocast and TF32, and remember how to restore them."""
        if self._has_autocast and torch.is_autocast_enabled(self._device_type):
            self._set_autocast(False)
            self._undo.append(partial(self._set_autocast, True))
        if _tf32_may_be_on():
            # This is read first, because changing a backend can make it unreadable.
            legacy_setting = _legacy_matmul_precision()
            self._switch_off_backends()
            self._switch_off_legacy_setting(legacy_setting)

    def lift(self) -> None:
        """Restore the user's settings."""
        while self._undo:
            restore = self._undo.pop()
            restore()

    def _set_autocast(self, enabled: bool) -> None:
        torch.set_autocast_enabled(self._device_type, enabled)
        # The cache would hold low-precision copies of the weights at an earlier trial point.
        torch.clear_autocast_cache()

    def _switch_off_backends(self) -> None:
        """Set to full precision each backend that the user has set, and leave the rest unset."""
        # Parents come first. Once they are at full precision, a backend that still reports a
        # lower one has a setting of its own.
        for backend in _BACKENDS:
            setting = backend.fp32_precision
            if setting not in FULL_PRECISION_SETTINGS:
                self._undo.append(partial(setattr, backend, "fp32_precision", setting))
                backend.fp32_precision = "ieee"

    def _switch_off_legacy_setting(self, setting: str) -> None:
        if setting == "highest":
            return
        # The legacy interface overwrites the leaves, so they are unset again once it is restored.
        for backend in _MATMUL_BACKENDS:
            self._undo.append(partial(setattr, backend, "fp32_precision", "none"))
        self._undo.append(partial(torch.set_float32_matmul_precision, setting))
        torch.set_float32_matmul_precision("highest")


def _tf32_may_be_on() -> bool:
    """False if the backends show that matrix products are in full precision, as is usual."""
    if not _MATMUL_BACKENDS:  # before torch 2.9 only the legacy interface can tell
        return True
    return any(
        backend.fp32_precision not in FULL_PRECISION_SETTINGS for backend in _MATMUL_BACKENDS
    )


def _legacy_matmul_precision() -> str:
    """The legacy setting. It counts as ``"highest"`` where torch refuses to report it."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # the user has set the backends through the newer interface
        return "highest"
