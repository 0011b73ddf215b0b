"""Detects nearly collinear columns, and finds a basis in which they are orthogonal.

A Gram matrix ``Xᵀ X`` has the square of the condition number of X, so it loses weak directions:
combinations of columns that are much shorter than the columns themselves. A QR factorisation of X,
followed by an SVD of its triangle, finds those directions without squaring.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..tensors.precision import svd_driver
from .design import DenseDesign, Design

# The machine epsilon of float64, in which the estimators do all their work.
EPS = torch.finfo(torch.float64).eps
# A direction is weak if its length is below this share of its columns' length. At 1e-4 it has
# eight digits left in their Gram matrix. Raising it whitens more data sets.
WEAK_LENGTH = 1e-4
# A direction whose length is within this many roundings of its columns' entries is taken for an
# exact dependence. Raising it discards more of the weakest directions as noise.
DEPENDENCE_ROUNDINGS = 4
# The most columns that are whitened. Raising it covers wider data, where the dense decomposition
# can cost more than the fit.
MAX_COLUMNS = 1000
# The most entries that are whitened. Raising it covers larger data, at the cost of dense copies.
MAX_ENTRIES = 2**26
# The test for weak directions samples at least this many rows: a direction that is weak in all
# rows is weak in a sample too. Raising it costs time, and whitens fewer data sets needlessly.
MIN_SAMPLE_ROWS = 500
# The test for weak directions samples at least this many rows for each column. Raising it costs
# time, and whitens fewer data sets needlessly.
SAMPLE_ROWS_PER_COLUMN = 2
# If some column has no ridge, the dual bound depends on the test, so all rows are used for up to
# this many columns. Raising it makes the test exact, and slower, on wider data.
MAX_COLUMNS_WITHOUT_SAMPLING = 100


@dataclass(frozen=True)
class Whitened:
    """The matrix ``Z = X basis``, whose columns are orthogonal.

    Each column of Z has a mean square of 1, or is zero if it stands for a dependence.
    """

    Z: DenseDesign
    basis: Tensor
    weakest: float  # the least relative length of a direction that is not a dependence


def whiten(X: Tensor, means: Tensor | None = None) -> Whitened:
    """Return X in an orthogonal basis.

    If X has been centred, ``means`` are what was subtracted. The rounding of its entries is that
    of the original ones.
    """
    column_lengths = _root_mean_squares(X)
    column_lengths = column_lengths.masked_fill(column_lengths == 0, 1.0)
    R = torch.linalg.qr(X / column_lengths, mode="r").R
    directions = torch.linalg.svd(R, driver=svd_driver(R)).Vh.T / column_lengths[:, None]
    Z = X @ directions
    lengths = _root_mean_squares(Z)

    entry_sizes = column_lengths if means is None else column_lengths + means.abs()
    # The first term is from the rounding of the entries, and the second from the decomposition's.
    rounding_scale = entry_sizes @ directions.abs() + len(column_lengths)
    independent = lengths > DEPENDENCE_ROUNDINGS * EPS * rounding_scale
    scale = lengths.reciprocal().where(independent, 1.0)
    return Whitened(
        Z=DenseDesign(Z.mul_(scale.where(independent, 0.0))),
        basis=directions * scale,
        weakest=float(lengths.where(independent, 1.0).min()),
    )


def needs_whitening(X: Design, has_intercept: bool, ridge: Tensor) -> bool:
    """Return whether X is small enough to whiten, and has a weak direction that no ridge covers.

    ``ridge`` is each column's ridge, divided by the total weight of the rows.
    """
    if X.columns > min(X.rows, MAX_COLUMNS) or X.rows * X.columns > MAX_ENTRIES:
        return False
    sample = _sample_rows(X, ridge)
    if has_intercept:
        sample = torch.nn.functional.pad(sample, (0, 1), value=1.0)
    if _is_clearly_well_conditioned(sample, ridge):
        return False
    return whiten(sample).weakest < WEAK_LENGTH


def _sample_rows(X: Design, ridge: Tensor) -> Tensor:
    """Return evenly spaced rows of X as a dense matrix, or all of them where that matters."""
    needs_all_rows = X.columns <= MAX_COLUMNS_WITHOUT_SAMPLING and not ridge.all()
    stride = X.rows // max(MIN_SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN * X.columns)
    if needs_all_rows or stride <= 1:
        return X.dense()
    return X.take_rows(torch.arange(0, X.rows, stride, device=X.device)).dense()


def _is_clearly_well_conditioned(sample: Tensor, ridge: Tensor) -> bool:
    """Return whether the Gram matrix plus the ridge stays definite with its diagonal reduced.

    That rules out weak directions, at a much lower cost than ``whiten``.
    """
    gram = sample.T @ sample / len(sample)
    diagonal = gram.diagonal()
    diagonal[: len(ridge)] += ridge
    diagonal.mul_(1 - WEAK_LENGTH**2)
    diagonal.masked_fill_(diagonal == 0, 1.0)  # a column of zeros does no harm
    return bool(torch.linalg.cholesky_ex(gram).info == 0)


def _root_mean_squares(X: Tensor) -> Tensor:
    return X.square().mean(0).sqrt()
