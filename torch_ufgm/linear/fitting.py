"""From checked arrays to coefficients. The data is prepared once, and serves every class.

The solvers see X without its empty columns, and centred and whitened if it is badly conditioned.
This module converts starting points to those columns, and converts the results back.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .design import DenseDesign, Design, as_design
from .estimate import Estimate, WarmStart
from .loss import Loss
from .outliers import solve_robustly
from .penalty import CoefficientPenalty
from .preprocessing import centring_means, drop_empty_columns, nonempty_columns
from .problem import TrainingProblem
from .together import head_starts
from .whitening import Whitened, needs_whitening, whiten

# The iterations of a first-order method that count as one step, because they cost about as much as
# a Newton step. Raising it gives those methods more iterations within ``max_iter``.
ITERATIONS_PER_STEP = 10
# The share of the steps that a first-order method may use. Raising it leaves fewer Newton steps to
# finish the fit.
FIRST_ORDER_SHARE = 0.5


class FittedArrays(NamedTuple):
    """The result of a fit on the columns as given, with one row or entry for each class."""

    coef: np.ndarray  # without the intercepts
    intercept: np.ndarray
    multipliers: np.ndarray | None  # None if a pickle has dropped them


class ClassStart(NamedTuple):
    """Where the solver of one class starts."""

    warm: WarmStart | None  # None for a cold start
    steps: int = 0  # the steps that were spent on finding it


class PreparedData:
    """The data and the penalty, in the form that the solvers work on."""

    def __init__(
        self, X: Any, penalty: CoefficientPenalty, has_intercept: bool, row_weights: Tensor
    ) -> None:
        """``X`` is a float64 array or CSR matrix. The work is done on the device of the weights."""
        device = row_weights.device
        self._has_intercept = has_intercept
        self._features: int = X.shape[1]  # the number of columns as given
        self._kept: np.ndarray | slice = slice(None)  # selects the columns that the solvers see
        kept = nonempty_columns(X)
        if kept is not None:
            self._kept = kept
            X = drop_empty_columns(X, kept)
            penalty = penalty.take_columns(torch.from_numpy(kept).to(device))
        self._penalty = penalty
        self._uncentred = as_design(X, device)
        self._X: Design = self._uncentred  # what the solvers see
        self._means: Tensor | None = None  # what was subtracted from the columns, if anything
        self._whitened: Whitened | None = None
        self._precondition(row_weights)

    @property
    def is_whitened(self) -> bool:
        """Whether the columns were found to be nearly collinear."""
        return self._whitened is not None

    def _precondition(self, row_weights: Tensor) -> None:
        """Centre and whiten the columns, as far as they need it."""
        self._centre(self._uncentred, always=False)
        column_weights = self._penalty.weights_like(row_weights.new_zeros(self._X.columns))
        ridge = column_weights * (self._penalty.l2 / row_weights.sum())
        if needs_whitening(self._X, self._has_intercept, ridge):
            self._centre(DenseDesign(self._uncentred.dense()), always=True)
            self._whitened = whiten(self._X.dense(), self._means)

    def _centre(self, X: Design, always: bool) -> None:
        """Give the solvers X, centred if there is an intercept and ``centring_means`` says so."""
        self._means = centring_means(X, always) if self._has_intercept else None
        self._X = X if self._means is None else DenseDesign(X.dense() - self._means)

    def fresh_starts(self, losses: Sequence[Loss], tol: float, max_steps: int) -> list[ClassStart]:
        """Return a start for each loss: from a first-order method if one suits, and else cold."""
        cold = [ClassStart(None)] * len(losses)
        max_iterations = ITERATIONS_PER_STEP * int(FIRST_ORDER_SHARE * max_steps)
        if max_iterations == 0 or self.is_whitened:
            return cold
        found = head_starts(
            self._X, losses, self._penalty, self._has_intercept, tol, max_iterations
        )
        if found is None or not all(start.w.isfinite().all() for start in found):
            return cold
        return [
            ClassStart(
                warm=WarmStart(self._as_coef(start.w, start.intercept), start.multipliers),
                steps=math.ceil(start.iterations / ITERATIONS_PER_STEP),
            )
            for start in found
        ]

    def warm_starts(self, losses: Sequence[Loss], previous: FittedArrays) -> list[ClassStart]:
        """Return a start for each loss from a previous fit, which may have had other rows."""
        like = losses[0].weight
        multipliers = previous.multipliers
        if multipliers is None or multipliers.shape[1] != len(like):
            multipliers = np.zeros((len(losses), len(like)))
        starts = []
        rows = previous.coef[:, self._kept]
        for row, intercept, alpha in zip(rows, previous.intercept, multipliers, strict=True):
            w = like.new_tensor(row.clip(min=0) if self._penalty.positive else row)
            shift = 0.0 if self._means is None else float(self._means.dot(w))
            coef = self._as_coef(w, intercept + shift)
            starts.append(ClassStart(WarmStart(coef, like.new_tensor(alpha))))
        return starts

    def _as_coef(self, w: Tensor, intercept: float) -> Tensor:
        """Return w, followed by the intercept if the model has one."""
        if not self._has_intercept:
            return w.clone()
        return torch.cat([w, w.new_full((1,), intercept)])

    def fit(self, loss: Loss, start: ClassStart, tol: float, max_steps: int) -> Iterator[Estimate]:
        """Yield the estimates of one class as they improve.

        The last one is the result. It alone has its intercept converted to the uncentred columns.
        """
        problem = TrainingProblem(self._X, loss, self._penalty, self._has_intercept, self._whitened)
        for found in solve_robustly(problem, start.warm, tol, max_steps - start.steps):
            estimate = replace(found, steps=found.steps + start.steps)
            yield estimate
        coef = estimate.coef.clone()
        if self._means is not None:
            coef[-1] -= self._means.dot(coef[:-1])
        result = replace(estimate, coef=coef)
        if self.is_whitened:
            result = replace(result, gap=max(result.gap, self._gap_as_given(loss, result)))
        yield result

    def _gap_as_given(self, loss: Loss, result: Estimate) -> float:
        """Return the gap on the uncentred columns, allowing for the rounding of predictions.

        Nearly collinear columns get huge coefficients that cancel, so the scores lose digits.
        Another order of summation would round them differently, independently from row to row.
        """
        problem = TrainingProblem(self._uncentred, loss, self._penalty, self._has_intercept)
        w = problem.without_intercept(result.coef)
        term_sizes = self._uncentred.dense().abs().mv(w.abs())
        sensitivity = float((loss.weight * result.multipliers * term_sizes).norm())
        objective = problem.objective(result.coef) + torch.finfo(w.dtype).eps * sensitivity
        return problem.relative_gap(objective, result.lower_bound, result.coef)

    def as_arrays(self, results: Sequence[Estimate]) -> FittedArrays:
        """Return the classes' results on the host, with zeros for the columns that were dropped."""
        rows = np.stack([result.coef.cpu().numpy() for result in results])
        coef = np.zeros((len(rows), self._features))
        coef[:, self._kept] = rows[:, : self._X.columns]
        intercept = rows[:, -1].copy() if self._has_intercept else np.zeros(len(rows))
        multipliers = np.stack([result.multipliers.cpu().numpy() for result in results])
        return FittedArrays(coef, intercept, multipliers)
