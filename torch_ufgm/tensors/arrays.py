"""Turns NumPy arrays, SciPy matrices and numbers into tensors, without a copy where possible."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory. The array may be read-only: do not write to it."""
    has_negative_stride = min(array.strides, default=0) < 0
    if has_negative_stride:  # torch cannot represent a reversed view
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def on_device(values: Any, like: Tensor) -> Tensor:
    """Numbers from the host as a tensor with the dtype and the device of ``like``.

    The host does not wait for the copy, except on Apple's devices. Those would read the source
    only later, when the temporary tensor that holds it is gone.
    """
    on_host = torch.as_tensor(values, dtype=like.dtype, device="cpu")
    return on_host.to(like.device, non_blocking=like.device.type != "mps")


def csr_tensor(X: Any, **options: Any) -> Tensor:
    """A sparse CSR tensor from a SciPy CSR matrix. ``options`` may give a dtype and a device.

    X must be in canonical form, with sorted columns and no duplicates. That is not checked.
    """
    row_starts = as_tensor(X.indptr)
    columns = as_tensor(X.indices)
    values = as_tensor(X.data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            row_starts, columns, values, X.shape, check_invariants=False, **options
        )


def flat_concat(parts: list[Tensor]) -> Tensor:
    """The parts, flattened and concatenated. A single part is not copied."""
    if len(parts) == 1:
        return parts[0].flatten()
    return torch.cat([part.flatten() for part in parts])
