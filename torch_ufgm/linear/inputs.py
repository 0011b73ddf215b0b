"""Converts the data and the weights that users pass into checked arrays on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.utils.validation import check_array
from torch import Tensor


def on_host(data: Any) -> Any:
    """Return a tensor as a NumPy array or a SciPy CSR matrix, and anything else unchanged."""
    if not isinstance(data, Tensor):
        return data
    data = data.detach().cpu()
    if data.dtype in (torch.float16, torch.bfloat16):
        data = data.float()
    if data.layout is torch.strided or data.ndim != 2:
        return data.to_dense().numpy()
    data = data.to_sparse_coo().coalesce()
    return scipy.sparse.csr_array((data.values().numpy(), data.indices().numpy()), data.shape)


def sample_weights(weights: Any, samples: int) -> np.ndarray:
    """Return one weight for each sample, from None, a number or an array, or raise ValueError."""
    weights = on_host(1.0 if weights is None else weights)
    if np.isscalar(weights):
        checked = np.full(samples, weights, dtype=np.float64)
    else:
        checked = check_array(
            weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
    if checked.shape != (samples,):
        raise ValueError(
            f"sample_weight has shape {checked.shape}, but there are {samples} samples"
        )
    if not (np.isfinite(checked) & (checked >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative")
    if not checked.any():
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    return checked


def feature_weights(weights: Any, features: int) -> np.ndarray:
    """Return ``penalty_weights`` as one weight for each feature, or raise ValueError."""
    checked = check_array(
        on_host(weights), ensure_2d=False, dtype=np.float64, input_name="penalty_weights"
    )
    if checked.shape != (features,):
        raise ValueError(
            f"penalty_weights has shape {checked.shape}, but there are {features} features"
        )
    if (checked < 0).any():
        raise ValueError("penalty_weights must not be negative")
    return checked


def class_weights(setting: Any, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return one weight for each class, from None, ``"balanced"`` or a dict by label.

    ``totals`` are each class's sum of sample weights. Balancing by them makes a whole-number
    sample weight equivalent to repeating the row.
    """
    if setting is None:
        return np.ones(len(classes))
    if isinstance(setting, str):
        present = totals > 0
        mean_total = totals.sum() / np.count_nonzero(present)
        return mean_total / np.where(present, totals, np.inf)
    labels = classes.tolist()
    unknown = setting.keys() - set(labels)
    unnamed = set(labels) - setting.keys()
    # An unknown label alone is allowed, because a fold of a cross-validation may lack a class. A
    # mistyped label also leaves a class unnamed.
    if unknown and unnamed:
        raise ValueError(f"class_weight names {unknown}, which are not among the classes {labels}")
    weights = np.array([setting.get(label, 1.0) for label in labels], dtype=np.float64)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("class_weight must be finite and not negative")
    return weights
