"""Changes to the columns of X that leave the fitted scores the same.

Empty columns of sparse data can be dropped, as their coefficients are zero. With an intercept,
columns can be centred, as ``X w + b = (X − means) w + (b + ⟨means, w⟩)``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from .design import DenseDesign, Design

# A column whose variance is below this share of its mean square is too close to the intercept's
# column to be resolved well. Raising it centres more data sets, which costs a copy of X.
MIN_VARIANCE_SHARE = 1e-3


def nonempty_columns(X: Any) -> np.ndarray | None:
    """Return a mask of the columns of a CSR matrix that are worth keeping.

    Return None if all are, or if X is dense. At least one column is always kept.
    """
    if isinstance(X, np.ndarray):
        return None
    kept = np.zeros(X.shape[1], dtype=bool)
    kept[X.indices] = True
    if X.nnz == 0:
        kept[0] = True
    return None if kept.all() else kept


def drop_empty_columns(X: Any, kept: np.ndarray) -> Any:
    """Return the CSR matrix of the columns in the mask ``kept``. It shares its values with X."""
    new_indices = kept.cumsum(dtype=X.indices.dtype) - 1
    shape = (X.shape[0], np.count_nonzero(kept))
    return type(X)((X.data, new_indices[X.indices], X.indptr), shape)


def centring_means(X: Design, always: bool = False) -> Tensor | None:
    """Return the means to subtract from the columns of X, or None if X is to stay as it is.

    Dense data is centred if a column varies, but little beside its mean. With ``always``, it is
    centred if any column varies at all.
    """
    if not isinstance(X, DenseDesign):
        return None
    data = X.dense()
    uniform = data.new_full((X.rows,), 1 / X.rows)
    means = X.rmv(uniform)
    mostly_mean = means.square() > (1 - MIN_VARIANCE_SHARE) * X.column_squares(uniform)
    if not (always or mostly_mean.any()):
        return None
    varies = data.amin(0) < data.amax(0)
    needs_centring = varies if always else varies & mostly_mean
    if not needs_centring.any():
        return None
    return means.where(varies, data[0])  # so that a constant column becomes exactly zero
