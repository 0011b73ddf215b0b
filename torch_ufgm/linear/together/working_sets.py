"""Fits many classes of dense data with a ridge, each on the rows near its margin.

One class against many others has few rows with a nonzero multiplier. So each class gets a working
set of rows, and their kernel matrix ``K = X Xᵀ``, on which the method in ``ridge`` runs. After each
round the scores of all the rows are computed, and those that violate the margin join the set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..design import DenseDesign
from .ridge import Kernel, KernelFactory, RidgeDescent, RidgeVariables
from .stacked import HeadStart, StackedLosses, split_by_class

# The rounds of choosing working sets. Raising it leaves fewer unfinished classes to Newton steps.
MAX_ROUNDS = 12
# The rows in a first working set beyond the class's own, and the fewest in any working set.
# Raising it needs fewer rounds, with larger kernel matrices.
INITIAL_EXTRA_ROWS = 96
# The rows in a later working set beyond those with a nonzero multiplier. Raising it needs fewer
# rounds, with larger kernel matrices.
LATER_EXTRA_ROWS = 48
# The relative gap that is enough while the working sets miss more than one row for each class.
# Raising it spends fewer iterations on sets that will change, but chooses the next ones less well.
ROUGH_TOLERANCE = 0.1
# The kernel matrices in use may hold this many times the entries of X. Raising it solves more
# classes at a time, with more memory.
KERNEL_MEMORY = 4
# A class joins a batch only if the batch's working sets are less than this many times as large as
# it needs. Raising it makes fewer batches, with more unneeded rows.
MAX_OVERSIZE = 2


class _Batch(NamedTuple):
    """Classes that are solved together, on working sets of the same size."""

    positions: list[int]  # among the unfinished classes
    rows: int  # in each working set


def fit_on_working_sets(
    X: DenseDesign, losses: StackedLosses, l2: float, tol: float, max_iterations: int
) -> list[HeadStart]:
    """Return a start for each class, with the penalty ``l2 ‖w‖² / 2``."""
    fit = _WorkingSetFit(X.dense(), losses.divided_by(l2))
    classes = torch.arange(losses.target.shape[1], device=X.device)  # the unfinished ones
    extra_rows = INITIAL_EXTRA_ROWS
    round_tol = ROUGH_TOLERANCE
    iterations = 0
    for _ in range(MAX_ROUNDS):
        allowed = max_iterations - iterations
        iterations += fit.solve(classes, extra_rows, max(tol, round_tol), allowed)
        missed = fit.rank_rows(classes)
        if round_tol <= tol:
            classes = classes[missed > 0]
        if len(classes) == 0 or iterations >= max_iterations:
            break
        if int(missed.sum()) <= len(classes):
            round_tol = tol
        extra_rows = LATER_EXTRA_ROWS
    return fit.head_starts(iterations)


class _WorkingSetFit:
    """The variables of all the classes on all the rows. Matrices have the shape (rows, classes)."""

    def __init__(self, X: Tensor, losses: StackedLosses) -> None:
        self._X = X
        self._losses = losses
        self._variables = RidgeVariables.initial(losses, _typical_row_square(X, losses))
        self._multipliers = torch.zeros_like(losses.target)
        # A working set takes the rows of highest priority, and all those where it is infinite.
        self._priority = _initial_priority(X, losses)
        # Whether each row was in each class's last working set.
        self._in_set = torch.zeros_like(self._priority, dtype=torch.bool)

    def solve(self, classes: Tensor, extra_rows: int, tol: float, max_iterations: int) -> int:
        """Solve these classes on new working sets. Return the most iterations that a batch took."""
        required = (self._priority[:, classes] == torch.inf).count_nonzero(0)
        sizes = (required + extra_rows).clamp(INITIAL_EXTRA_ROWS, len(self._X))
        iterations = 0
        for batch in _batches(sizes.tolist(), KERNEL_MEMORY * self._X.numel()):
            taken = self._solve_batch(classes[batch.positions], batch.rows, tol, max_iterations)
            iterations = max(iterations, taken)
        return iterations

    def _solve_batch(self, classes: Tensor, size: int, tol: float, max_iterations: int) -> int:
        """Solve these classes on working sets of ``size`` rows, and return the iterations."""
        rows = self._priority[:, classes].topk(size, 0).indices  # a working set in each column
        variables = self._variables.take_classes(classes)
        zeros = torch.zeros_like(variables.beta)

        def on_sets(matrix: Tensor) -> Tensor:
            return matrix[:, classes].gather(0, rows)

        def on_all_rows(matrix: Tensor) -> Tensor:
            return zeros.scatter(0, rows, matrix)

        start = replace(
            variables, beta=on_sets(self._variables.beta), center=on_sets(self._variables.center)
        )
        descent = RidgeDescent(_kernels(self._X, rows), self._losses.select(on_sets), start)
        result = descent.run(tol, max_iterations)
        found = result.variables
        found = replace(found, beta=on_all_rows(found.beta), center=on_all_rows(found.center))
        self._variables.assign(classes, found)
        self._multipliers[:, classes] = on_all_rows(result.multipliers)
        self._in_set[:, classes] = zeros.bool().scatter(0, rows, True)
        return result.iterations

    def rank_rows(self, classes: Tensor) -> Tensor:
        """Set these classes' priorities to the rows' violations of the margin.

        Rows with a nonzero multiplier get an infinite priority. Return, for each class, the number
        of violating rows that its last working set missed.
        """
        variables = self._variables.take_classes(classes)
        target = self._losses.target[:, classes]
        scores = self._X @ (self._X.T @ variables.beta)
        violation = target.sign() * (target - scores - variables.b)
        in_use = (variables.center != 0) | (self._multipliers[:, classes] != 0)
        self._priority[:, classes] = violation.masked_fill(in_use, torch.inf)
        has_loss = (violation > 0) & (self._losses.weight[:, classes] > 0)
        return (has_loss & ~self._in_set[:, classes]).count_nonzero(0)

    def head_starts(self, iterations: int) -> list[HeadStart]:
        W = self._X.T @ self._variables.beta
        return split_by_class(W, self._variables.b, self._multipliers, iterations)


def _typical_row_square(X: Tensor, losses: StackedLosses) -> Tensor:
    """Return the rows' mean squared length, measured from their mean if there is an intercept."""
    square = X.norm().square() / len(X)
    if losses.has_intercept:
        return square - X.mean(0).square().sum()
    return square


def _initial_priority(X: Tensor, losses: StackedLosses) -> Tensor:
    """Rank the rows along the direction from the other classes' mean to each class's own mean.

    The class's own rows get an infinite priority.
    """
    own = losses.weight.where(losses.target > 0, 0.0)
    others = losses.weight.where(losses.target < 0, 0.0)
    directions = X.T @ (own / own.sum(0) - others / others.sum(0))
    return (X @ directions).masked_fill_(own > 0, torch.inf)


def _batches(sizes: list[int], max_entries: int) -> Iterator[_Batch]:
    """Group classes that need working sets of similar sizes, starting with the largest.

    The kernel matrices of a batch hold at most ``max_entries``, unless it has a single class.
    """
    waiting = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
    while waiting:
        rows = sizes[waiting[0]]
        similar = [position for position in waiting if MAX_OVERSIZE * sizes[position] > rows]
        count = max(min(max_entries // rows**2, len(similar)), 1)
        yield _Batch(waiting[:count], rows)
        waiting = waiting[count:]


def _kernels(X: Tensor, rows: Tensor) -> KernelFactory:
    """Return the kernels of the working sets whose indices are the columns of ``rows``."""
    if len(rows) ** 2 > KERNEL_MEMORY * X.numel():
        # A working set that is too large for its K to be formed has a batch to itself.
        kernel = _unformed_kernel(X[rows[:, 0]])
        return lambda classes: kernel
    working_sets = (X[indices] for indices in rows.T)
    matrices = torch.stack([part @ part.T for part in working_sets])

    def kernel_for(classes: Tensor) -> Kernel:
        return _formed_kernel(matrices if len(classes) == len(matrices) else matrices[classes])

    return kernel_for


def _unformed_kernel(part: Tensor) -> Kernel:
    """Return the product with ``part partᵀ``, computed as two products with ``part``."""
    by_dtype = {part.dtype: part, torch.float32: part.float()}

    def times(columns: Tensor) -> Tensor:
        matrix = by_dtype[columns.dtype]
        return matrix @ (matrix.T @ columns)

    return times


def _formed_kernel(matrices: Tensor) -> Kernel:
    """Return the product of each column with its own symmetric matrix from the stack."""
    by_dtype = {matrices.dtype: matrices, torch.float32: matrices.float()}

    def times(columns: Tensor) -> Tensor:
        as_rows = columns.T.contiguous().unsqueeze(1)
        return (as_rows @ by_dtype[columns.dtype]).squeeze(1).T.contiguous()

    return times
