"""The design matrix X, dense or sparse, and the products that the solvers need of it.

X has a row for each sample and a column for each feature, in float64. Both classes have the same
methods, which ``DenseDesign`` documents. Where a product needs a temporary copy of X, it works
through the rows in chunks.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import as_tensor, csr_tensor

# The entries of X that a product may copy at a time. Raising it makes fewer and larger calls, with
# more temporary memory.
CHUNK_ENTRIES = 1 << 20
# The dense multiply-adds that take as long as one sparse multiply-add. Raising it forms more Gram
# matrices of sparse data from dense blocks.
SPARSE_COST = 100
# The fixed cost of a sparse Gram matrix in dense multiply-adds, as a multiple of CHUNK_ENTRIES.
# Raising it forms more of the small Gram matrices from dense blocks.
SPARSE_SETUP_CHUNKS = 10
# A sparse matrix is made dense if it then takes at most this share of CHUNK_ENTRIES. Raising it
# gives larger matrices the faster dense products, and costs memory.
SMALL_MATRIX_CHUNKS = 0.25
# A sparse matrix is also made dense if it has at most this many entries for each nonzero one.
# Raising it makes sparser matrices dense.
MAX_ENTRIES_PER_NONZERO = 3


class DenseDesign:
    """A design matrix that is held as a dense tensor."""

    def __init__(self, X: Tensor) -> None:
        self._X = X
        self.rows = X.shape[0]
        self.columns = X.shape[1]
        self.device = X.device

    def mv(self, w: Tensor) -> Tensor:
        """Return ``X w`` for a vector w."""
        return self._X.mv(w)

    def rmv(self, a: Tensor) -> Tensor:
        """Return ``Xᵀ a`` for a vector a."""
        return self._X.T.mv(a)

    def mm(self, W: Tensor) -> Tensor:
        """Return ``X W`` for a matrix W."""
        return self._X @ W

    def rmm(self, A: Tensor) -> Tensor:
        """Return ``Xᵀ A`` for a matrix A."""
        return self._X.T @ A

    def dense(self) -> Tensor:
        """Return X as a dense tensor, which the caller must not change."""
        return self._X

    def take_rows(self, rows: Tensor) -> DenseDesign:
        """Return a copy of the rows with these indices."""
        return DenseDesign(self._X.index_select(0, rows))

    def take_columns(self, columns: Tensor) -> DenseDesign:
        """Return a copy of the columns with these indices."""
        return DenseDesign(self._X.index_select(1, columns))

    def column_squares(self, weights: Tensor) -> Tensor:
        """Return the diagonal of ``Xᵀ diag(weights) X``."""
        total = weights.new_zeros(self.columns)
        for chunk in _row_chunks(self.rows, self.columns):
            total.addmv_(self._X[chunk].square().T, weights[chunk])
        return total

    def row_squares(self, weights: Tensor) -> Tensor:
        """Return the diagonal of ``X diag(weights) Xᵀ``."""
        chunks = _row_chunks(self.rows, self.columns)
        return torch.cat([self._X[chunk].square().mv(weights) for chunk in chunks])

    def add_gram(self, gram: Tensor, rows: Tensor, weights: Tensor) -> None:
        """Add ``weights[i] · x xᵀ`` to ``gram`` in place, for each row ``x = X[rows[i]]``.

        If ``gram`` has room for an intercept, a 1 is appended to each x.
        """
        for chunk in _row_chunks(len(rows), self.columns):
            _add_block_gram(gram, self._X.index_select(0, rows[chunk]), weights[chunk])

    def kernel(self, weights: Tensor) -> Tensor:
        """Return ``X diag(weights) Xᵀ`` as a dense tensor. This makes a weighted copy of X."""
        return (self._X * weights) @ self._X.T


class SparseDesign:
    """A design matrix that is held as a SciPy CSR matrix.

    Products with vectors run on the device, which keeps copies of X and of its transpose. Rows and
    columns are selected, and Gram matrices formed, by SciPy on the host.
    """

    def __init__(self, X: Any, device: torch.device) -> None:
        self._X = X
        self.rows: int = X.shape[0]
        self.columns: int = X.shape[1]
        self.device = device

    @cached_property
    def _matrix(self) -> Tensor:
        return csr_tensor(self._X, device=self.device)

    @cached_property
    def _transpose(self) -> Tensor:
        return csr_tensor(self._X.T.tocsr(), device=self.device)

    @cached_property
    def _matrix_float32(self) -> Tensor:
        return self._matrix.float()

    @cached_property
    def _transpose_float32(self) -> Tensor:
        return self._transpose.float()

    @cached_property
    def _squared(self) -> Any:
        """X with each entry squared, on the host."""
        X = self._X
        return type(X)((X.data**2, X.indices, X.indptr), X.shape)

    def _to_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def mv(self, w: Tensor) -> Tensor:
        return self._matrix.mv(w)

    def rmv(self, a: Tensor) -> Tensor:
        return self._transpose.mv(a)

    def mm(self, W: Tensor) -> Tensor:
        return _sparse_product(self._matrix, W)

    def rmm(self, A: Tensor) -> Tensor:
        return _sparse_product(self._transpose, A)

    def kernel_times(self, A: Tensor) -> Tensor:
        """Return ``X Xᵀ A``, computed in the precision of A."""
        if A.dtype is torch.float32:
            transposed_product = _sparse_product(self._transpose_float32, A)
            return _sparse_product(self._matrix_float32, transposed_product)
        return self.mm(self.rmm(A))

    def dense(self) -> Tensor:
        return self._to_device(self._X.toarray())

    def take_rows(self, rows: Tensor) -> SparseDesign:
        return SparseDesign(self._X[_to_host(rows)], self.device)

    def take_columns(self, columns: Tensor) -> SparseDesign:
        return SparseDesign(self._X[:, _to_host(columns)].sorted_indices(), self.device)

    def column_squares(self, weights: Tensor) -> Tensor:
        """Return the diagonal of ``Xᵀ diag(weights) X``, for each column of 2-D ``weights``."""
        return self._to_device(self._squared.T @ _to_host(weights))

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._to_device(self._squared @ _to_host(weights))

    def add_gram(self, gram: Tensor, rows: Tensor, weights: Tensor) -> None:
        """Do as ``DenseDesign.add_gram``, by a sparse product or by dense blocks if cheaper."""
        part = self._X[_to_host(rows)]
        sparse_work = np.square(np.diff(part.indptr), dtype=float).sum()
        sparse_cost = SPARSE_COST * sparse_work + SPARSE_SETUP_CHUNKS * CHUNK_ENTRIES
        dense_cost = len(rows) * self.columns**2
        if sparse_cost < dense_cost:
            self._add_sparse_gram(gram, part, weights)
            return
        chunks = _row_chunks(len(rows), self.columns)
        for chunk in chunks:
            block = part if len(chunks) == 1 else part[chunk]  # slicing a CSR matrix copies it
            _add_block_gram(gram, self._to_device(block.toarray()), weights[chunk])

    def _add_sparse_gram(self, gram: Tensor, part: Any, weights: Tensor) -> None:
        """Add the weighted Gram matrix of the CSR matrix ``part``, by a sparse product."""
        d = self.columns
        weighted = part.copy()
        weighted.data *= np.repeat(_to_host(weights), np.diff(part.indptr))
        gram[:d, :d] += self._to_device((part.T.tocsr() @ weighted).toarray())
        if len(gram) > d:  # the last row and column are the intercept's
            border = self._to_device(part.T @ _to_host(weights))
            gram[d] += torch.cat([border, weights.sum(0, keepdim=True)])
            gram[:d, d] += border

    def kernel(self, weights: Tensor) -> Tensor:
        weighted = self._X.copy()
        weighted.data *= _to_host(weights)[weighted.indices]
        return self._to_device((weighted @ self._X.T).toarray())


Design = DenseDesign | SparseDesign


def as_design(X: Any, device: torch.device) -> Design:
    """Wrap a float64 array, tensor or CSR matrix. A small or well-filled CSR matrix turns dense."""
    if isinstance(X, Tensor):
        return DenseDesign(X.to(device))
    if isinstance(X, np.ndarray):
        return DenseDesign(as_tensor(X).to(device))
    entries = X.shape[0] * X.shape[1]
    is_small = entries <= SMALL_MATRIX_CHUNKS * CHUNK_ENTRIES
    if is_small or entries <= MAX_ENTRIES_PER_NONZERO * X.nnz:
        return DenseDesign(as_tensor(X.toarray()).to(device))
    return SparseDesign(_canonical(X), device)


def _canonical(X: Any) -> Any:
    """Return a CSR matrix with sorted, distinct indices, which are 32-bit if they fit.

    Torch would otherwise convert the indices at every product. The argument is not changed.
    """
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if max(X.nnz, *X.shape) > np.iinfo(np.int32).max:
        return X
    indices = X.indices.astype(np.int32, copy=False)
    row_starts = X.indptr.astype(np.int32, copy=False)
    return type(X)((X.data, indices, row_starts), X.shape)


def _row_chunks(rows: int, columns: int) -> list[slice]:
    """Split a matrix's rows into runs of about ``CHUNK_ENTRIES`` entries."""
    size = max(CHUNK_ENTRIES // columns, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _add_block_gram(gram: Tensor, block: Tensor, weights: Tensor) -> None:
    """Add ``blockᵀ diag(weights) block``, with a column of ones appended if ``gram`` is wider."""
    if len(gram) > block.shape[1]:
        block = torch.nn.functional.pad(block, (0, 1), value=1.0)
    gram.addmm_(block.T * weights, block)


def _sparse_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return ``matrix @ columns``, as a matrix-vector product if there is a single column."""
    if columns.shape[1] == 1:
        return matrix.mv(columns[:, 0]).unsqueeze(1)
    return matrix @ columns


def _to_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
