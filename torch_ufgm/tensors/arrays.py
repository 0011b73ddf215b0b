"""NumPy and SciPy arrays as tensors, without a copy where possible."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(array: np.ndarray) -> Tensor:
    """The array may be read-only: callers do not write to the result."""
    if min(array.strides, default=0) < 0:
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def on_device(values: Any, like: Tensor) -> Tensor:
    """Numbers from the host in the dtype and on the device of ``like``, without waiting for it."""
    # Apple's devices read the source only later, when this temporary is gone.
    return torch.as_tensor(values, dtype=like.dtype, device="cpu").to(
        like.device, non_blocking=like.device.type != "mps"
    )


def csr_tensor(X: Any, **options: Any) -> Tensor:
    """From a SciPy CSR matrix in canonical form."""
    starts, columns, values = map(as_tensor, (X.indptr, X.indices, X.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, X.shape, check_invariants=False, **options
        )


def flat_concat(parts: list[Tensor]) -> Tensor:
    """The parts, flattened and concatenated. A single part is not copied."""
    if len(parts) == 1:
        return parts[0].flatten()
    return torch.cat([part.flatten() for part in parts])
