"""Reads the LIBSVM (svmlight) format, in which each line is ``label index:value index:value ...``.

scikit-learn does the parsing. This module adds limits, and errors that name the line at fault.
"""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import csr_tensor
from .lines import FilePath, Line, malformed, read_lines

# The default limit on the number of features. Raising it admits wider data, but also lets a
# corrupt index ask for a larger vector of weights.
MAX_FEATURES = 50_000_000

# The largest size of a matrix that is returned dense by default. Raising it returns more files
# as dense tensors, at the cost of that much memory.
MAX_DENSE_BYTES = 2**30


def load_libsvm(
    path: FilePath,
    *,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    sparse: bool | None = None,
    dtype: torch.dtype = torch.float64,
    max_features: int = MAX_FEATURES,
) -> tuple[Tensor, Tensor]:
    """Read the features and the labels of a LIBSVM (svmlight) file.

    Args:
        path: The file. It may be compressed with gzip, bzip2 or xz.
        n_features: The width of X. Give the training set's width to a test set, which may be
            narrower. Default: as wide as the largest index needs.
        zero_based: Whether indices start at 0. Default: ``"auto"``, which assumes so only if an
            index 0 occurs.
        sparse: Whether X is a CSR tensor. Default: only if a dense X would exceed 1 GiB.
        dtype: The floating-point type of X and y. Default: ``torch.float64``.
        max_features: An index beyond this is refused. Default: 50,000,000.

    Returns:
        X of shape ``(samples, features)``, and y of shape ``(samples,)`` with the labels as stored.

    Raises:
        ValueError: If the file is damaged or empty, or a line is malformed, holds a number that
            is not finite, or has too large an index. The message names the line.
        ImportError: If scikit-learn is not installed.
    """
    lines = read_lines(path, comment_characters="#")
    X, y = _parse(path, lines, zero_based, max_features)

    def refuse_entries(is_bad: np.ndarray, cause: str) -> None:
        """Raise for the line of the first stored entry of X that is bad, if there is one."""
        if is_bad.any():
            row = np.searchsorted(X.indptr, is_bad.argmax(), side="right") - 1
            raise malformed(path, lines[row], cause)

    refuse_entries(X.indices >= max_features, _index_too_large(max_features))
    fits_dtype = np.abs(X.data) <= torch.finfo(dtype).max  # false for NaN
    refuse_entries(~fits_dtype, f"a value is not finite in {dtype}")
    if not np.isfinite(y).all():
        first_bad_row = int(np.isfinite(y).argmin())
        raise malformed(path, lines[first_bad_row], "the label is not finite")
    if n_features is not None:
        refuse_entries(X.indices >= n_features, f"an index exceeds n_features={n_features}")
        X.resize(len(y), n_features)

    labels = torch.from_numpy(y).to(dtype)
    if sparse is None:
        sparse = math.prod(X.shape) * dtype.itemsize > MAX_DENSE_BYTES
    if sparse:
        return csr_tensor(X, dtype=dtype), labels
    return torch.from_numpy(X.toarray()).to(dtype), labels


def _parse(
    path: FilePath, lines: list[Line], zero_based: bool | str, max_features: int
) -> tuple[Any, np.ndarray]:
    """The features as a SciPy CSR matrix with a row for each line, and the labels."""
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError as error:
        raise ImportError("load_libsvm needs scikit-learn: pip install scikit-learn") from error

    try:
        text = "\n".join(line.text for line in lines)
        return load_svmlight_file(io.BytesIO(text.encode()), zero_based=zero_based)
    except (ValueError, OverflowError, IndexError) as error:
        if len(lines) > 1:
            # scikit-learn does not say which line failed. Parsing each half in turn raises the
            # error of the first line that fails alone.
            middle = len(lines) // 2
            _parse(path, lines[:middle], zero_based, max_features)
            _parse(path, lines[middle:], zero_based, max_features)
        if isinstance(error, OverflowError):
            cause = _index_too_large(max_features)
        else:
            cause = f"expected 'label index:value ...', with rising indices ({error})"
        raise malformed(path, lines[0], cause) from None


def _index_too_large(max_features: int) -> str:
    return f"an index exceeds the limit of {max_features:,} features (max_features)"
