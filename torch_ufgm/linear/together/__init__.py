"""First-order methods that fit all the classes of a classifier at once.

They are used where Newton steps would be expensive, because one product with X serves every class.
Their result is only a start: each class's own solver proves its gap, and continues if that is too
large. This module chooses the method:

    large and sparse, with a ridge                        ``ridge``
    large and sparse, with L1 and the squared hinge       ``lasso``
    dense with many classes and few rows, with a ridge    ``working_sets``
"""

from __future__ import annotations

from collections.abc import Sequence

from ..design import DenseDesign, Design
from ..loss import Loss
from ..penalty import CoefficientPenalty
from .lasso import fit_lasso
from .ridge import fit_on_all_rows
from .stacked import HeadStart, StackedLosses
from .working_sets import fit_on_working_sets

# Sparse data must have more rows and more columns than this, so that Newton's system is too large
# to factor. Raising it leaves more problems to Newton steps alone.
MIN_SPARSE_SIZE = 1500
# Dense data must have at least this many classes to repay the cost of kernel matrices. Raising it
# leaves more problems to Newton steps alone.
MIN_DENSE_CLASSES = 8
# Dense data must have at least this many columns, or Newton steps are cheap. Raising it leaves
# more problems to them.
MIN_DENSE_COLUMNS = 128
# Dense data may have at most this many rows. Raising it admits larger kernel matrices.
MAX_DENSE_ROWS = 4000
# The share of the tolerance that these methods aim at, since the proof shrinks the multipliers a
# little. Raising it saves iterations, but more classes then need Newton steps afterwards.
TOLERANCE_SHARE = 0.7


def head_starts(
    X: Design,
    losses: Sequence[Loss],
    penalty: CoefficientPenalty,
    has_intercept: bool,
    tol: float,
    max_iterations: int,
) -> list[HeadStart] | None:
    """Return an approximate solution for each loss, or None if no method here suits the problem."""
    # A regression is left to its own solver, which deals with outliers first.
    if not _has_suitable_shape(X, len(losses)) or losses[0].is_regression:
        return None
    stacked = StackedLosses.of(losses, has_intercept)
    tol = TOLERANCE_SHARE * tol
    is_plain_ridge = not penalty.has_kinks and penalty.weights is None
    if isinstance(X, DenseDesign):
        if is_plain_ridge:
            return fit_on_working_sets(X, stacked, penalty.l2, tol, max_iterations)
        return None
    if is_plain_ridge:
        return fit_on_all_rows(X, stacked, penalty.l2, tol, max_iterations)
    penalises_every_column = penalty.weights is None or bool(penalty.weights.all())
    if stacked.softness and penalty.l1 and penalises_every_column:
        return fit_lasso(X, stacked, penalty, tol, max_iterations)
    return None


def _has_suitable_shape(X: Design, classes: int) -> bool:
    """Return whether Newton steps for each class would cost more than a shared method."""
    if not isinstance(X, DenseDesign):
        return min(X.rows, X.columns) > MIN_SPARSE_SIZE
    suits_kernels = X.rows <= MAX_DENSE_ROWS and X.columns >= MIN_DENSE_COLUMNS
    return suits_kernels and classes >= MIN_DENSE_CLASSES
