"""Fits classes with the squared hinge and an L1 penalty, on the columns that can be nonzero.

Each class minimises ``loss(X w + b) + Σ weightsⱼ (l1 |wⱼ| + l2 wⱼ² / 2)``. At its solution, wⱼ is
zero unless the loss's gradient in wⱼ reaches ``l1 · weightsⱼ``. So each round computes that
gradient for all the columns, measures the duality gaps, and then runs ``fista`` on a working set:
the columns that are nonzero, or close to that threshold, for some unfinished class.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..design import SparseDesign
from ..penalty import CoefficientPenalty
from .fista import Fista, FistaVariables
from .stacked import HeadStart, StackedLosses, column_dots, split_by_class

# The iterations of the first round. Raising it passes over all the columns less often, and keeps an
# outdated working set longer.
FIRST_ROUND_ITERATIONS = 32
# A later round is longer by this share of the iterations so far, because momentum pays over longer
# stretches as the fit converges. Raising it makes the rounds grow faster.
ROUND_GROWTH = 0.5
# A column joins the working set if its gradient exceeds this share of its L1 penalty. Raising it
# gives smaller working sets, which miss more columns.
WORKING_SET_THRESHOLD = 0.8
# The rounds over which progress is judged. Raising it waits longer before leaving a slow fit to
# Newton steps.
PROGRESS_ROUNDS = 8
# The median gap must fall by this factor over those rounds. Raising it leaves more fits to Newton
# steps.
MIN_PROGRESS = 2


class _Measurement(NamedTuple):
    """What a pass over all the columns shows. The last dimension runs over the measured classes."""

    gaps: Tensor  # relative duality gaps
    candidates: Tensor  # a mask of the columns that belong in each class's working set


def fit_lasso(
    X: SparseDesign,
    losses: StackedLosses,
    penalty: CoefficientPenalty,
    tol: float,
    max_iterations: int,
) -> list[HeadStart]:
    """Return a start for each class. Every column must have an L1 penalty above zero."""
    fit = _LassoFit(X, losses, penalty)
    classes = torch.arange(losses.target.shape[1], device=X.device)  # the unfinished ones
    median_gaps: list[float] = []
    iterations = 0
    while True:
        measurement = fit.measure(classes)
        median_gaps.append(float(measurement.gaps.median()))
        unfinished = (measurement.gaps > tol).nonzero().squeeze(1)
        if len(unfinished) == 0 or _is_slow(median_gaps) or iterations >= max_iterations:
            return fit.head_starts(iterations)
        classes = classes[unfinished]
        columns = measurement.candidates[:, unfinished].any(1).nonzero().squeeze(1)
        wanted = FIRST_ROUND_ITERATIONS + int(ROUND_GROWTH * iterations)
        count = min(wanted, max_iterations - iterations)
        fit.improve(classes, columns, count)
        iterations += count


def _is_slow(median_gaps: list[float]) -> bool:
    """Return whether the gaps, one for each round so far, have stopped falling fast enough."""
    if len(median_gaps) <= PROGRESS_ROUNDS:
        return False
    return not median_gaps[-1] < median_gaps[-1 - PROGRESS_ROUNDS] / MIN_PROGRESS


class _LassoFit:
    """The variables of all the classes. The last dimension of each tensor runs over the classes."""

    def __init__(self, X: SparseDesign, losses: StackedLosses, penalty: CoefficientPenalty) -> None:
        count = losses.target.shape[1]
        self._X = X
        self._losses = losses
        self._penalty = penalty
        self._penalty_weights = penalty.weights_like(losses.weight.new_zeros(X.columns))[:, None]
        self._W = losses.weight.new_zeros((X.columns, count))
        self._b = losses.weight.new_zeros(count)  # the intercepts
        self._L = losses.weight.new_ones(count)  # the inverse step sizes, kept between rounds
        self._multipliers = torch.zeros_like(losses.target)  # as of each class's last measurement

    def measure(self, classes: Tensor) -> _Measurement:
        """Update these classes' intercepts and multipliers, and measure them on all the columns."""
        losses = self._losses.take_classes(classes)
        penalty = self._penalty
        W = self._W[:, classes]
        scores = self._X.mm(W)
        u = (losses.target - scores - self._b[classes]) / losses.softness
        shift = losses.balance_(u)
        shift += losses.balance_(u)  # the dual bound needs a closer balance than a step does
        self._b[classes] += shift * losses.softness
        alpha = losses.clip(u)
        self._multipliers[:, classes] = alpha

        magnitude = penalty.magnitude(self._X.rmm(losses.weight * alpha)) / self._penalty_weights
        penalty_per_unit = penalty.l1 * W.sign() + penalty.l2 / 2 * W
        penalty_value = column_dots(self._penalty_weights * W, penalty_per_unit)
        objective = losses.value(scores + self._b[classes]) + penalty_value
        return _Measurement(
            gaps=1 - self._dual(losses, alpha, magnitude) / objective,
            candidates=(magnitude > WORKING_SET_THRESHOLD * penalty.l1) | (W != 0),
        )

    def _dual(self, losses: StackedLosses, alpha: Tensor, magnitude: Tensor) -> Tensor:
        """Return each class's dual objective at ``alpha``, scaled down if that is infeasible.

        ``magnitude`` is that of the loss's gradient in each coefficient, over its penalty weight.
        """
        penalty = self._penalty
        if not penalty.l2:
            feasible_scale = (penalty.l1 / magnitude.amax(0)).clamp_max(1)
            return losses.dual(alpha * feasible_scale)
        excess = (magnitude - penalty.l1).clamp_min(0)
        conjugate = column_dots(self._penalty_weights, excess.square()) / (2 * penalty.l2)
        return losses.dual(alpha) - conjugate

    def improve(self, classes: Tensor, columns: Tensor, iterations: int) -> None:
        """Run FISTA for these classes, on the coefficients of these columns."""
        block = (columns[:, None], classes)
        fista = Fista(
            self._X.take_columns(columns),
            self._losses.take_classes(classes),
            self._penalty.take_columns(columns),
            FistaVariables(self._W[block], self._b[classes], self._L[classes]),
            active=self._multipliers[:, classes] != 0,
        )
        found = fista.run(iterations)
        self._W[block] = found.W
        self._b[classes] = found.b
        self._L[classes] = found.L

    def head_starts(self, iterations: int) -> list[HeadStart]:
        return split_by_class(self._W, self._b, self._multipliers, iterations)
