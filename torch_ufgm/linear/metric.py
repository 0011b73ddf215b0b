"""Newton's system, with the generalised Hessian ``B = D + Xᵀ W X``.

D is diagonal, and W is nonzero only on the active rows. A point carries its scores behind its
coefficients, so that, once a direction is known, a trial costs no product with X.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..method.steps.newton.semismooth import inverse
from .design import CHUNK, Design
from .model import Model
from .solves import Map, conjugate_gradients

FACTOR_LIMIT = 1500  # the largest matrix that is factored,
LAST_RESORT = 5000  # unless conjugate gradients keep falling short
NARROW = 400  # up to this many columns, B itself is factored however few rows are active
TRACE = 1e-12  # of curvature, for whitened directions that no active row and no penalty holds
LEADING = 128  # columns that the iterative solver's preconditioner treats exactly


class Metric:
    """``fit`` sets B, and solves with it on the cheaper side."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._gram = model.loss.weight[:0]  # Xᵀ diag(self._gram_weights) X, updated by differences
        self._gram_weights = torch.zeros_like(model.loss.weight)
        self.limit, self._shortfalls = FACTOR_LIMIT, 0

    def fit(self, diagonal: Tensor, weights: Tensor, curvature: float, gradient: Tensor) -> float:
        """Set ``D = diagonal``, ``W = curvature · weights``; return ⟨gradient, B⁻¹ gradient⟩."""
        model = self.model
        self.diagonal, self.weights, self.curvature = diagonal, weights, curvature
        rows = weights.nonzero().squeeze(1)
        if model.whitened:
            self._solve = self._whitened(rows)
        elif model.size <= max(min(NARROW, 2 * model.X.rows), min(len(rows), self.limit)):
            self._solve = self._by_columns(rows)
        elif not len(rows):
            self._solve = diagonal.reciprocal().mul
        elif len(rows) <= self.limit or (model.penalty.l2 and len(rows) < model.size):
            self._solve = self._by_rows(rows)
        else:
            self._solve = self._matrix_free(rows)
        self.direction = self.solve(gradient)
        return float(gradient.dot(self.direction[: len(gradient)]))

    def solve(self, slope: Tensor) -> Tensor:
        """``B⁻¹ slope``, with its scores."""
        direction = self._solve(slope)
        return torch.cat([direction, self.model.scores(direction)])

    def _by_columns(self, rows: Tensor) -> Map:
        size, change, fresh = self.model.size, self.weights, True
        if len(rows) * size**2 > CHUNK:  # enough work to be worth saving
            difference = self.weights - self._gram_weights
            if 2 * len(changed := difference.nonzero().squeeze(1)) < len(rows):
                change, rows, fresh = difference, changed, False
        if fresh:
            self._gram = change.new_zeros((size, size))
        self.model.X.add_gram(self._gram, rows, change.index_select(0, rows))
        self._gram_weights = self.weights
        return inverse(self.diagonal.diag().add_(self._gram, alpha=self.curvature))

    def _whitened(self, rows: Tensor) -> Map:
        model, white = self.model, self.model.whitened
        assert white
        basis = torch.block_diag(white.basis, *[white.basis.new_ones((1, 1))] * model.intercept)
        B = (basis.T * self.diagonal) @ basis
        white.Z.add_gram(B, rows, self.curvature * self.weights[rows])
        B.diagonal().add_(TRACE * self.curvature * model.mass)
        # A dependence among the columns moves no score, so only a penalty may move along it.
        solve, real = inverse(B), model.padded((white.Z.X != 0).any(0).to(B), 1.0)
        real = real + (1 - real) * bool(model.penalty.l1 or model.penalty.l2)
        return lambda g: basis.mv(solve(real * basis.T.mv(g)))

    def _by_rows(self, rows: Tensor) -> Map:
        """By Woodbury's identity, through ``K = W⁻¹ + X D⁻¹ Xᵀ`` on the active rows."""
        model, spread = self.model, self.diagonal.reciprocal()
        slack = (self.curvature * self.weights[rows]).reciprocal_()
        X = model.X.take(rows)
        if len(rows) <= self.limit:
            kernel = X.kernel(spread[: X.columns])
            if model.intercept:
                kernel += spread[-1]
            kernel.diagonal().add_(slack)
            solve = inverse(kernel)
            return lambda g: spread * (g - model.back(solve(model.scores(spread * g, X)), X))
        precondition = self._row_preconditioner(X, spread, slack)

        def iteratively(slope: Tensor) -> Tensor:
            rhs, most = model.scores(spread * slope, X), float(slope.dot(spread * slope))

            def done(z: Tensor, residual: Tensor) -> bool:
                # The first bounds the direction's squared error, the second is its squared length.
                return float(residual.dot(residual / slack)) <= (most - float(rhs.dot(z))) / 100

            def apply(z: Tensor) -> Tensor:
                return model.scores(spread * model.back(z, X), X).addcmul_(slack, z)

            return spread * (slope - model.back(self._iterate(apply, precondition, rhs, done), X))

        return iteratively

    def _row_preconditioner(self, X: Design, spread: Tensor, slack: Tensor) -> Map:
        """Inverts K with only the diagonal kept of all but its leading columns' part."""
        model, own = self.model, spread[: X.columns]
        energy = own * X.column_squares(1 / (X.row_squares(own) + slack))
        leading = energy.topk(min(LEADING, X.columns)).indices
        scale = 1 / (X.row_squares(own.index_fill(0, leading, 0.0)) + slack)
        U = X.take_columns(leading)
        core = torch.diag(1 / torch.cat([own[leading], spread[X.columns :]]))
        U.add_gram(core, torch.arange(X.rows, device=X.device), scale)
        solve = inverse(core)
        return lambda r: scale * (r - model.scores(solve(model.back(scale * r, U)), U))

    def _iterate(
        self, apply: Map, precondition: Map, rhs: Tensor, done: Callable[[Tensor, Tensor], bool]
    ) -> Tensor:
        solution, met = conjugate_gradients(apply, precondition, rhs, done)
        self._shortfalls = 0 if met else self._shortfalls + 1
        if self._shortfalls > 10:
            self.limit = LAST_RESORT
        return solution

    def _matrix_free(self, rows: Tensor) -> Map:
        model, X, W = self.model, self.model.X.take(rows), self.curvature * self.weights[rows]
        scale = 1 / (self.diagonal + model.padded(X.column_squares(W), float(W.sum())))

        def iteratively(slope: Tensor) -> Tensor:
            enough = 1e-4 * float(slope.dot(scale * slope))
            return self._iterate(
                lambda d: model.back(W * model.scores(d, X), X).addcmul_(self.diagonal, d),
                scale.mul,
                slope,
                lambda _, residual: float(residual.dot(scale * residual)) <= enough,
            )

        return iteratively
