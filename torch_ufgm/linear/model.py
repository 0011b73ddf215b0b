"""A linear model's training problem, and the duality gap that certifies a solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..prox.shrink import ratio
from .design import Design
from .penalty import Penalty
from .terms import Loss
from .whitening import Whitened, whiten

ROUNDING = 64 * torch.finfo(torch.float64).eps
MOST_LEVELLED = 1500  # unpenalised columns that multipliers are corrected for
LEAST_COUNTED = 1e-6  # of the objective: the gap's scale, if the other rows are fitted perfectly


@dataclass
class Model:
    """Minimise ``loss(X w + b) + penalty(w)``. Coefficients are w, then b if any."""

    X: Design
    loss: Loss
    penalty: Penalty
    intercept: bool
    whitened: Whitened | None = None  # X, if its columns are nearly collinear
    far: Tensor | None = None  # rows far out on a linear piece, whose loss sets no scale

    def __post_init__(self) -> None:
        self.size = self.X.columns + self.intercept
        self.mass = float(self.loss.weight.sum())
        self._levelling = (
            self.loss.weight[:0] > 0,
            self.loss.weight,
        )  # the last columns that were levelled, whitened
        # Regression starts from the median, so that an offset in the target changes nothing.
        self.offset = self.middle() if self.intercept and self.loss.two_sided else 0.0

    @cached_property
    def squares(self) -> Tensor:
        """Each column's weighted mean square, or 1 if that is 0."""
        squares = self.X.column_squares(self.loss.weight) / self.mass
        if not squares.isfinite().all():
            raise ValueError("the features are too large: their squares overflow float64")
        return self.padded(squares.masked_fill(squares == 0, 1.0), 1.0)

    def middle(self) -> float:
        values, order = self.loss.target.sort()
        if values[-1] - values[0] <= 2 * self.loss.tube:  # the tube holds every target
            return float(values[0] + values[-1]) / 2
        below = self.loss.weight[order].cumsum(0) < self.mass * (0.5 - 1e-12)
        return float(values[below.sum()])

    def padded(self, values: Tensor, for_intercept: float = 0.0) -> Tensor:
        if not self.intercept:
            return values
        return torch.nn.functional.pad(values, (0, 1), value=for_intercept)

    def scores(self, coef: Tensor, X: Design | None = None) -> Tensor:
        X = X or self.X
        return X.mv(coef[:-1]).add_(coef[-1]) if self.intercept else X.mv(coef)

    def back(self, pull: Tensor, X: Design | None = None) -> Tensor:
        """The transpose of ``scores``."""
        product = (X or self.X).rmv(pull)
        return torch.cat([product, pull.sum(0, keepdim=True)]) if self.intercept else product

    def objective(self, coef: Tensor) -> float:
        return float(self.loss.value(self.scores(coef))) + self.penalty.value(
            coef[: self.X.columns]
        )

    def lower_bound(self, alpha: Tensor, coef: Tensor) -> float:
        """The dual objective at a feasible point near ``alpha``; or 0, which is one too."""
        penalty, alpha = self.penalty, alpha.clamp(self.loss.lower, self.loss.upper)
        if not self.whitened and penalty.weights is None:
            return self._shrunk(alpha, coef)
        # Unpenalised columns need a slope of zero. Beside a weak direction, rounding can hide a
        # slope that exceeds a small penalty, so then no slope on any column is tried as well.
        every = torch.ones_like(coef[: self.X.columns], dtype=torch.bool)
        free = penalty.each(coef[: self.X.columns]) * (penalty.l1 + penalty.l2) == 0
        if penalty.positive:
            free &= (coef[: self.X.columns] > 0) | (self.X.rmv(self.loss.weight * alpha) > 0)
        choices = [free] + [every] * (bool(self.whitened) and not penalty.l2 and not free.all())
        levelled = ((self._levelled(alpha, columns), columns) for columns in choices)
        return max(
            (self._shrunk(a, coef, columns) for a, columns in levelled if a is not None),
            default=0.0,
        )

    def _levelled(self, alpha: Tensor, columns: Tensor) -> Tensor | None:
        """Multipliers near ``alpha`` with no slope on these columns, if there are any."""
        if not (count := int(columns.sum())):
            return alpha
        if count > MOST_LEVELLED:
            return None
        if not torch.equal(columns, self._levelling[0]):
            whole = self.whitened if count == len(columns) else None
            part = whole or whiten(self.X.take_columns(columns.nonzero().squeeze(1)).dense())
            self._levelling = (
                columns,
                torch.nn.functional.pad(part.Z.X, (0, int(self.intercept)), value=1.0),
            )
        loss, Z = self.loss, self._levelling[1]
        for _ in range(4):
            pull = loss.weight * alpha
            slope = Z.T.mv(pull)
            if (slope.abs() <= ROUNDING * math.sqrt(len(Z)) * pull.norm()).all():
                return alpha
            rows = (loss.weight * loss.kink.inside(alpha)).nonzero().squeeze(1)
            gram = (Z[rows].T * loss.weight[rows]) @ Z[rows]
            change = Z[rows].mv(torch.linalg.pinv(gram, hermitian=True).mv(slope))
            alpha = alpha.index_add(0, rows, change, alpha=-1).clamp(loss.lower, loss.upper)
        return None

    def _shrunk(self, alpha: Tensor, coef: Tensor, level: Tensor | None = None) -> float:
        """Shrinking multipliers toward zero keeps them within their bounds, and ``level`` level."""
        loss, penalty, d = self.loss, self.penalty, self.X.columns
        if self.intercept and not (level is not None and level.any()):
            # The multipliers must balance: shrink the heavier side.
            up, down = alpha.clamp_min(0), alpha.clamp_max(0)
            sums = float(loss.weight.dot(up)), -float(loss.weight.dot(down))
            if not min(sums) > 0:
                return 0.0
            alpha = up.mul_(min(sums) / sums[0]).add_(down, alpha=min(sums) / sums[1])
        pull = loss.weight * alpha
        push = penalty.push(self.X.rmv(pull))
        push = push if level is None else push.masked_fill(level, 0.0)
        if penalty.l2:
            held = penalty.weights is None or not push[penalty.weights == 0].any()
            return max(0.0, float(loss.dual(alpha)) - penalty.conjugate(push)) if held else 0.0
        # With no ridge, the push must be at most l1, up to the rounding of its own sums. That
        # rounding can be charged at coef, unless the optimum may be far off along a weak direction.
        limit = penalty.l1 * penalty.each(push)
        blur = (
            0.0
            if self.whitened
            else ROUNDING * (self.squares[:d] * self.mass * pull.dot(alpha)).sqrt()
        )
        share = float(ratio(limit, push).masked_fill(push <= limit + blur, 1.0).min())
        excess = (share * push - limit).clamp_min(0)
        return max(0.0, float(loss.dual(share * alpha) - excess.dot(coef[:d].abs())))

    def gap(self, objective: float, lower_bound: float, coef: Tensor) -> float:
        """The relative gap. A perfect unpenalised fit has none, though its optimum is 0."""
        loss, perfect, scale = self.loss, 0.0, objective
        if not self.penalty.value(coef[: self.X.columns]):
            perfect = ROUNDING * float(loss.weight.dot(loss.target.abs()))
        if self.far is not None:
            far_loss = float(loss.take(self.far).value(self.scores(coef)[self.far]))
            scale = max(objective - far_loss, LEAST_COUNTED * objective)
        return 0.0 if objective <= perfect else max(objective - lower_bound, 0.0) / scale
