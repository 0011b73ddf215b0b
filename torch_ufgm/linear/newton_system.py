"""Linear solves with the generalised Hessian ``B = D + Xᵀ W X`` of a smoothed training problem.

D and W are diagonal, W is nonzero only on the active rows, and X includes the intercept's column of
ones. With few columns, B itself is factored. With few active rows, Woodbury's identity

    B⁻¹ = D⁻¹ − D⁻¹ Xᵀ K⁻¹ X D⁻¹,    K = W⁻¹ + X D⁻¹ Xᵀ,

needs only K, which has a row and a column for each of them. If both matrices are large, conjugate
gradients solve with one of the two.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..method.steps.newton.semismooth import inverse
from .conjugate_gradients import LinearMap, StoppingTest, conjugate_gradients
from .design import Design
from .problem import TrainingProblem
from .whitening import Whitened

# The order of the largest matrix that is normally factored. Raising it replaces conjugate
# gradients by exact solves, whose cost is cubic in the order.
MAX_FACTORED_SIZE = 1500
# The order of the largest matrix that is factored once conjugate gradients keep failing. Raising
# it rescues larger problems, with memory quadratic in the order.
MAX_FACTORED_SIZE_AFTER_FAILURES = 5000
# The consecutive failures of conjugate gradients that are tolerated before larger matrices are
# factored. Raising it delays that switch.
MAX_ITERATIVE_FAILURES = 10
# With at most this many columns, B itself is factored however few rows are active. Raising it uses
# Woodbury's identity less often.
FEW_COLUMNS = 400
# The rule of FEW_COLUMNS applies only with at most this many columns for each row of the data.
# Raising it factors B itself for wider data.
MAX_COLUMNS_PER_ROW = 2

# The multiply-adds of a fresh Gram matrix, above which an update of the last one is considered.
# Raising it rebuilds more often, which is slower but accumulates less rounding.
MIN_WORK_TO_UPDATE = 1 << 20
# The last Gram matrix is updated if fewer rows than this share of the active ones have changed.
# Raising it rebuilds less often.
MAX_CHANGED_SHARE = 0.5
# The curvature added to each whitened direction, relative to what all rows could give it. It keeps
# B definite where no active row and no penalty does. Raising it shortens steps along those.
ADDED_WHITENED_CURVATURE = 1e-12

# The columns that the preconditioner of K treats exactly. Raising it needs fewer iterations, each
# at a higher cost.
PRECONDITIONER_COLUMNS = 128
# Iterations on K stop once the direction's squared error is this many times below its squared
# length, both in the norm of B. Raising it gives better directions in more iterations.
ROW_SOLVE_ACCURACY = 100
# Iterations on B stop once the preconditioned residual's square has fallen to this share of its
# initial value. Raising it gives worse directions in fewer iterations.
COLUMN_SOLVE_TOLERANCE = 1e-4


class Hessian(NamedTuple):
    """The matrix B, with ``D = diag(diagonal)`` and ``W = curvature · diag(weights)``."""

    diagonal: Tensor  # one entry for each coefficient
    weights: Tensor  # one entry for each row, which is zero unless the row is active
    curvature: float
    active_rows: Tensor  # the indices of the nonzero weights

    def active_curvatures(self) -> Tensor:
        """Return the nonzero entries of W."""
        return self.curvature * self.weights[self.active_rows]


class NewtonSystem:
    """Solves with the successive Hessians of one problem, each in the cheapest way."""

    def __init__(self, problem: TrainingProblem) -> None:
        self._problem = problem
        # The last Gram matrix Xᵀ diag(weights) X, and its weights. It is empty before the first.
        self._gram = problem.loss.weight.new_empty(0)
        self._gram_weights = torch.zeros_like(problem.loss.weight)
        self._max_factored_size = MAX_FACTORED_SIZE
        self._iterative_failures = 0  # consecutive solves that ran out of iterations

    def solver(self, hessian: Hessian) -> LinearMap:
        """Return the function ``v ↦ B⁻¹ v``. It is approximate if conjugate gradients are used."""
        problem = self._problem
        if problem.whitened is not None:
            return self._factor_whitened(hessian, problem.whitened)
        active = len(hessian.active_rows)
        few_columns = problem.size <= min(FEW_COLUMNS, MAX_COLUMNS_PER_ROW * problem.X.rows)
        if few_columns or problem.size <= min(active, self._max_factored_size):
            return self._factor_by_columns(hessian)
        if active == 0:
            return hessian.diagonal.reciprocal().mul
        if active <= self._max_factored_size:
            return self._factor_by_rows(hessian)
        if problem.penalty.l2 and active < problem.size:
            return self._iterate_by_rows(hessian)
        return self._iterate_by_columns(hessian)

    def _factor_by_columns(self, hessian: Hessian) -> LinearMap:
        """Factor B itself."""
        self._update_gram(hessian.weights, hessian.active_rows)
        return inverse(hessian.diagonal.diag().add_(self._gram, alpha=hessian.curvature))

    def _update_gram(self, weights: Tensor, active_rows: Tensor) -> None:
        """Make the Gram matrix that of ``weights``, from the rows that changed if they are few."""
        X = self._problem.X
        size = self._problem.size
        previous_weights = self._gram_weights
        self._gram_weights = weights
        if len(active_rows) * size**2 > MIN_WORK_TO_UPDATE:
            change = weights - previous_weights
            changed_rows = change.nonzero().squeeze(1)
            if len(changed_rows) < MAX_CHANGED_SHARE * len(active_rows):
                X.add_gram(self._gram, changed_rows, change.index_select(0, changed_rows))
                return
        self._gram = weights.new_zeros((size, size))
        X.add_gram(self._gram, active_rows, weights.index_select(0, active_rows))

    def _factor_whitened(self, hessian: Hessian, whitened: Whitened) -> LinearMap:
        """Factor B in the basis where the columns are orthogonal, which keeps weak directions."""
        problem = self._problem
        blocks = [whitened.basis]
        if problem.has_intercept:
            blocks.append(whitened.basis.new_ones((1, 1)))
        basis = torch.block_diag(*blocks)
        B = (basis.T * hessian.diagonal) @ basis
        whitened.Z.add_gram(B, hessian.active_rows, hessian.active_curvatures())
        B.diagonal().add_(ADDED_WHITENED_CURVATURE * hessian.curvature * problem.total_weight)
        solve = inverse(B)
        if problem.penalty.l1 or problem.penalty.l2:
            return lambda v: basis.mv(solve(basis.T.mv(v)))
        # A dependence among the columns changes no score. With no penalty, the gradient along it
        # is only rounding, and must not cause a move.
        is_dependence = problem.with_intercept((whitened.Z.dense() == 0).all(0), False)
        return lambda v: basis.mv(solve(basis.T.mv(v).masked_fill(is_dependence, 0.0)))

    def _factor_by_rows(self, hessian: Hessian) -> LinearMap:
        """Factor K, and apply Woodbury's identity."""
        problem = self._problem
        X = problem.X.take_rows(hessian.active_rows)
        D_inverse = hessian.diagonal.reciprocal()
        K = X.kernel(problem.without_intercept(D_inverse))
        if problem.has_intercept:
            K += D_inverse[-1]
        K.diagonal().add_(hessian.active_curvatures().reciprocal_())
        solve_K = inverse(K)

        def solve(v: Tensor) -> Tensor:
            z = solve_K(problem.scores(D_inverse * v, X))
            return D_inverse * (v - problem.adjoint(z, X))

        return solve

    def _iterate_by_rows(self, hessian: Hessian) -> LinearMap:
        """Solve with K by conjugate gradients, and apply Woodbury's identity."""
        problem = self._problem
        X = problem.X.take_rows(hessian.active_rows)
        D_inverse = hessian.diagonal.reciprocal()
        W_inverse = hessian.active_curvatures().reciprocal_()
        precondition = self._row_preconditioner(X, D_inverse, W_inverse)

        def times_K(z: Tensor) -> Tensor:
            return problem.scores(D_inverse * problem.adjoint(z, X), X).addcmul_(W_inverse, z)

        def solve(v: Tensor) -> Tensor:
            scaled = D_inverse * v
            rhs = problem.scores(scaled, X)
            squared_length_at_zero = float(v.dot(scaled))

            def is_accurate(z: Tensor, residual: Tensor) -> bool:
                squared_error_bound = float(residual.dot(residual / W_inverse))
                squared_length = squared_length_at_zero - float(rhs.dot(z))
                return squared_error_bound <= squared_length / ROW_SOLVE_ACCURACY

            z = self._iterate(times_K, precondition, rhs, is_accurate)
            return D_inverse * (v - problem.adjoint(z, X))

        return solve

    def _row_preconditioner(self, X: Design, D_inverse: Tensor, W_inverse: Tensor) -> LinearMap:
        """Return the inverse of an approximation of K, where X holds the active rows.

        The columns that contribute most to K, and the intercept's, are kept exactly. Of the other
        columns' part only the diagonal is kept. Woodbury's identity inverts the sum.
        """
        problem = self._problem
        per_column = problem.without_intercept(D_inverse)
        K_diagonal = X.row_squares(per_column) + W_inverse
        contribution = per_column * X.column_squares(1 / K_diagonal)
        leading = contribution.topk(min(PRECONDITIONER_COLUMNS, X.columns)).indices
        rest_inverse = 1 / (X.row_squares(per_column.index_fill(0, leading, 0.0)) + W_inverse)
        U = X.take_columns(leading)
        for_intercept = D_inverse[X.columns :]
        core = torch.diag(1 / torch.cat([per_column[leading], for_intercept]))
        U.add_gram(core, torch.arange(X.rows, device=X.device), rest_inverse)
        solve_core = inverse(core)

        def precondition(residual: Tensor) -> Tensor:
            z = solve_core(problem.adjoint(rest_inverse * residual, U))
            return rest_inverse * (residual - problem.scores(z, U))

        return precondition

    def _iterate_by_columns(self, hessian: Hessian) -> LinearMap:
        """Solve with B by conjugate gradients, preconditioned by its diagonal."""
        problem = self._problem
        X = problem.X.take_rows(hessian.active_rows)
        W = hessian.active_curvatures()
        from_rows = problem.with_intercept(X.column_squares(W), float(W.sum()))
        diagonal_inverse = 1 / (hessian.diagonal + from_rows)

        def times_B(d: Tensor) -> Tensor:
            return problem.adjoint(W * problem.scores(d, X), X).addcmul_(hessian.diagonal, d)

        def solve(v: Tensor) -> Tensor:
            tolerance = COLUMN_SOLVE_TOLERANCE * float(v.dot(diagonal_inverse * v))

            def is_accurate(d: Tensor, residual: Tensor) -> bool:
                return float(residual.dot(diagonal_inverse * residual)) <= tolerance

            return self._iterate(times_B, diagonal_inverse.mul, v, is_accurate)

        return solve

    def _iterate(
        self, apply: LinearMap, precondition: LinearMap, rhs: Tensor, is_accurate: StoppingTest
    ) -> Tensor:
        """Run conjugate gradients. If they keep failing, factor larger matrices from then on."""
        solution = conjugate_gradients(apply, precondition, rhs, is_accurate)
        if solution.finished:
            self._iterative_failures = 0
        else:
            self._iterative_failures += 1
        if self._iterative_failures > MAX_ITERATIVE_FAILURES:
            self._max_factored_size = MAX_FACTORED_SIZE_AFTER_FAILURES
        return solution.x
