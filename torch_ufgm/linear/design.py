"""The data matrix, dense or sparse, and the products that the solver needs of it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import as_tensor, csr_tensor

CHUNK = 1 << 20  # entries that a product may copy at a time
SPARSE_COST = 100  # dense multiply-adds that take as long as a sparse one


class Dense:
    def __init__(self, X: Tensor) -> None:
        self.X = X
        self.rows, self.columns = X.shape
        self.device = X.device

    def mv(self, w: Tensor) -> Tensor:
        return self.X.mv(w)

    def rmv(self, a: Tensor) -> Tensor:
        return self.X.T.mv(a)

    def mm(self, W: Tensor) -> Tensor:
        return self.X @ W

    def rmm(self, A: Tensor) -> Tensor:
        return self.X.T @ A

    def dense(self) -> Tensor:
        return self.X

    def take(self, rows: Tensor) -> Dense:
        return Dense(self.X.index_select(0, rows))

    def take_columns(self, columns: Tensor) -> Dense:
        return Dense(self.X.index_select(1, columns))

    def _chunks(self, *alongside: Tensor) -> Any:
        size = max(CHUNK // self.columns, 1)
        return zip(self.X.split(size), *(t.split(size) for t in alongside), strict=True)

    def column_squares(self, weights: Tensor) -> Tensor:
        """The diagonal of ``Xᵀ diag(weights) X``."""
        total = weights.new_zeros(self.columns)
        for X, w in self._chunks(weights):
            total.addmv_(X.square().T, w)
        return total

    def row_squares(self, weights: Tensor) -> Tensor:
        """The diagonal of ``X diag(weights) Xᵀ``."""
        return torch.cat([X.square().mv(weights) for (X,) in self._chunks()])

    def add_gram(self, gram: Tensor, rows: Tensor, weights: Tensor) -> None:
        """Add ``weight · x xᵀ`` for each of ``rows``; a wider ``gram`` appends a 1 to x."""
        size = max(CHUNK // self.columns, 1)
        for start in range(0, len(rows), size):
            whole = len(rows) <= size
            part = self.X.index_select(0, rows if whole else rows[start : start + size])
            if len(gram) > self.columns:
                part = torch.nn.functional.pad(part, (0, 1), value=1.0)
            gram.addmm_(part.T * (weights if whole else weights[start : start + size]), part)

    def kernel(self, weights: Tensor) -> Tensor:
        """``X diag(weights) Xᵀ``."""
        return (self.X * weights) @ self.X.T


class Sparse:
    """Products run on the device. Rows are picked, and transposed, by SciPy on the host."""

    def __init__(self, X: Any, device: torch.device) -> None:
        self.X, self.device = X, device
        self.rows, self.columns = X.shape

    @cached_property
    def _forward(self) -> Tensor:
        return csr_tensor(self.X, device=self.device)

    @cached_property
    def _backward(self) -> Tensor:
        return csr_tensor(self.X.T.tocsr(), device=self.device)

    @cached_property
    def _squared(self) -> Any:
        return type(self.X)((self.X.data**2, self.X.indices, self.X.indptr), self.X.shape)

    def _back(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def mv(self, w: Tensor) -> Tensor:
        return self._forward.mv(w)

    def rmv(self, a: Tensor) -> Tensor:
        return self._backward.mv(a)

    def mm(self, W: Tensor) -> Tensor:
        return _times(self._forward, W)

    def rmm(self, A: Tensor) -> Tensor:
        return _times(self._backward, A)

    @cached_property
    def _narrow(self) -> tuple[Tensor, Tensor]:
        return self._forward.float(), self._backward.float()

    def kernel_times(self, A: Tensor) -> Tensor:
        """``X Xᵀ A``, in the precision of A."""
        forward, backward = (
            self._narrow if A.dtype is torch.float32 else (self._forward, self._backward)
        )
        return _times(forward, _times(backward, A))

    def dense(self) -> Tensor:
        return self._back(self.X.toarray())

    def take(self, rows: Tensor) -> Sparse:
        return Sparse(self.X[_host(rows)], self.device)

    def take_columns(self, columns: Tensor) -> Sparse:
        return Sparse(self.X[:, _host(columns)].sorted_indices(), self.device)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self._back(self._squared.T @ _host(weights))

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._back(self._squared @ _host(weights))

    def add_gram(self, gram: Tensor, rows: Tensor, weights: Tensor) -> None:
        part, d = self.X[_host(rows)], self.columns
        counts = np.diff(part.indptr)
        if SPARSE_COST * np.square(counts, dtype=float).sum() < len(rows) * d**2 - 10 * CHUNK:
            weighted = part.copy()
            weighted.data *= np.repeat(_host(weights), counts)
            gram[:d, :d] += self._back((part.T.tocsr() @ weighted).toarray())
            if len(gram) > d:
                border = self._back(part.T @ _host(weights))
                gram[d] += torch.cat([border, weights.sum(0, keepdim=True)])
                gram[:d, d] += border
            return
        size = max(CHUNK // d, 1)
        for start in range(0, len(rows), size):
            block = self._back(
                (part if len(rows) <= size else part[start : start + size]).toarray()
            )
            every = torch.arange(len(block), device=self.device)
            Dense(block).add_gram(gram, every, weights[start : start + size])

    def kernel(self, weights: Tensor) -> Tensor:
        weighted = self.X.copy()
        weighted.data *= _host(weights)[weighted.indices]
        return self._back((weighted @ self.X.T).toarray())


Design = Dense | Sparse


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    return matrix.mv(columns[:, 0])[:, None] if columns.shape[1] == 1 else matrix @ columns


def _host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def centred(X: Design, always: bool = False) -> tuple[Design, Tensor | None]:
    """A centred copy and its means, if some column varies too little beside its mean to resolve."""
    if isinstance(X, Dense):
        even = X.X.new_full((X.rows,), 1 / X.rows)
        means = X.rmv(even)
        offset = means.square() > (1 - 1e-3) * X.column_squares(even)
        if (always or offset.any()) and (
            (offset | always) & (varies := X.X.amin(0) < X.X.amax(0))
        ).any():
            means = torch.where(varies, means, X.X[0])  # constants, exactly
            return Dense(X.X - means), means
    return X, None


def without_empty_columns(X: Any) -> tuple[Any, np.ndarray | None]:
    """For a CSR matrix with such columns, one without, and which columns it has."""
    if isinstance(X, np.ndarray):
        return X, None
    used = np.zeros(X.shape[1], dtype=bool)
    used[X.indices] = True
    used[0] |= not X.nnz
    if used.all():
        return X, None
    places = used.cumsum(dtype=X.indices.dtype) - 1
    return type(X)((X.data, places[X.indices], X.indptr), (X.shape[0], places[-1] + 1)), used


def design(X: Any, device: torch.device) -> Design:
    """Wrap a float64 array, tensor or CSR matrix. Only a small or mostly full one turns dense."""
    if isinstance(X, Tensor):
        return Dense(X.to(device))
    if not isinstance(X, np.ndarray):
        if X.shape[0] * X.shape[1] > max(CHUNK // 4, 3 * X.nnz):
            if not X.has_canonical_format:
                X = X.copy()
                X.sum_duplicates()
            if max(X.nnz, *X.shape) < 2**31:  # torch would narrow the indices at every product
                indices = (i.astype(np.int32, copy=False) for i in (X.indices, X.indptr))
                X = type(X)((X.data, *indices), X.shape)
            return Sparse(X, device)
        X = X.toarray()
    return Dense(as_tensor(X).to(device))
