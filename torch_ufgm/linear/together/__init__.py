"""First-order methods that fit all classes at once, where Newton's steps would be dear.

One product with X serves every class. What they find is only a start: each class's own solver
checks it, proves its gap, and goes on from it if it falls short.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..design import Dense, Design
from ..penalty import Penalty
from ..terms import Loss
from .classes import Classes, Start
from .lasso import fit_lasso
from .ridge import fit_on_all_rows, fit_on_working_sets

LARGE = 1500  # rows and columns of sparse data, beyond which Newton's matrix cannot be factored
MANY = 8  # classes, which then pay for a kernel matrix of dense data
KERNEL_ROWS, KERNEL_COLUMNS = 4000, 128  # at most so many rows, and at least so many columns
MARGIN = 0.7  # of the tolerance, as the proof shrinks the multipliers a little


def head_starts(
    X: Design,
    losses: Sequence[Loss],
    penalty: Penalty,
    intercept: bool,
    tol: float,
    iterations: int,
) -> list[Start] | None:
    if isinstance(X, Dense):
        suits = len(losses) >= MANY and X.rows <= KERNEL_ROWS and X.columns >= KERNEL_COLUMNS
    else:
        suits = min(X.rows, X.columns) > LARGE
    if not suits or losses[0].two_sided:  # a regression's outliers must be dealt with first
        return None
    ridge = not penalty.kinked and penalty.weights is None
    weighed = penalty.weights is None or bool(penalty.weights.all())
    arguments = Classes.of(losses, intercept), penalty, MARGIN * tol, iterations
    if isinstance(X, Dense):
        return fit_on_working_sets(X, *arguments) if ridge else None
    if ridge:
        return fit_on_all_rows(X, *arguments)
    return fit_lasso(X, *arguments) if losses[0].softness and penalty.l1 and weighed else None
