"""Fits classes with a ridge: the method of multipliers, with nonlinear conjugate gradients inside.

The losses are divided by the ridge's weight, so each class minimises ``loss(X w + b) + ‖w‖² / 2``.
Its solution has the form ``w = Xᵀ β``. With the kernel ``K = X Xᵀ`` the objective becomes

    loss(K β + b) + ⟨β, K β⟩ / 2,

so every vector has one entry for each row, however wide X is. In the inner product of K, the
gradient of the smoothed objective is ``g = β − weight · α``, and an iteration needs one product
with K. The directions are Polak and Ribière's. The intercept b is kept optimal throughout.

Each class has its own column in every matrix, and its own σ. It drops out when its gap is small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.shrink import ratio
from ..design import SparseDesign
from .stacked import HeadStart, StackedLosses, active_indicator, column_dots, split_by_class

# A class's round ends once the gradient's square is at most this many times twice the proximal
# term. Raising it updates the multipliers after fewer iterations.
ROUND_TOLERANCE = 3.0
# The factor by which a class's σ grows after a round. Raising it needs fewer rounds, each of which
# is worse conditioned.
SIGMA_GROWTH = 1.2
# The largest σ as a multiple of the first, which is the inverse of a typical row's own curvature.
# Raising it speeds up the multipliers, and slows down conjugate gradients.
MAX_SIGMA_FACTOR = 32.0
# The iterations between measurements of the gaps. Raising it measures less often, and keeps
# finished classes longer.
GAP_CHECK_INTERVAL = 8
# The iterations between tests of progress, a multiple of GAP_CHECK_INTERVAL. Raising it waits
# longer before leaving a slow fit to Newton steps.
PROGRESS_INTERVAL = 64
# The median gap must fall by this factor between tests of progress. Raising it leaves more fits to
# Newton steps.
MIN_PROGRESS = 2
# The iterations after which the scores are recomputed, to remove the rounding that the long early
# steps left in them. Each further entry costs one product with K.
REFRESH_ITERATIONS = (16, 48, 144)
# The Newton steps of a line search. Raising it gives more exact lengths, with more passes over the
# rows.
LINE_SEARCH_STEPS = 3

# Multiplies each column by its class's K, in the precision of the argument.
Kernel = Callable[[Tensor], Tensor]
# Returns the ``Kernel`` of the classes with the given indices.
KernelFactory = Callable[[Tensor], Kernel]


@dataclass(frozen=True)
class RidgeVariables:
    """The variables of the method. The last dimension of each tensor runs over the classes."""

    beta: Tensor
    center: Tensor  # the multipliers around which the loss is smoothed
    b: Tensor  # the intercepts
    sigma: Tensor
    max_sigma: Tensor

    @classmethod
    def initial(cls, losses: StackedLosses, row_square: Tensor) -> RidgeVariables:
        """Return a cold start. ``row_square`` is the squared length of a typical row of X."""
        sigma = 1 / (losses.weight.mean(0) * row_square)
        b = torch.zeros_like(sigma)
        if losses.has_intercept:
            b = column_dots(losses.weight, losses.target) / losses.weight.sum(0)
        return cls(
            beta=torch.zeros_like(losses.target),
            center=torch.zeros_like(losses.target),
            b=b,
            sigma=sigma,
            max_sigma=MAX_SIGMA_FACTOR * sigma,
        )

    def take_classes(self, classes: Tensor) -> RidgeVariables:
        """Return a copy of the variables of the classes with these indices."""
        parts = {field.name: getattr(self, field.name)[..., classes] for field in fields(self)}
        return RidgeVariables(**parts)

    def assign(self, classes: Tensor, part: RidgeVariables) -> None:
        """Overwrite the variables of the classes with these indices."""
        for field in fields(self):
            getattr(self, field.name)[..., classes] = getattr(part, field.name)


class RidgeResult(NamedTuple):
    """Where a run ended, for all the classes that it started with."""

    variables: RidgeVariables
    multipliers: Tensor
    iterations: int


class _Gradient(NamedTuple):
    """The smoothed objective's gradient at the current variables, and what it was made from."""

    curvature: Tensor  # each class's derivative of u in the residual
    u: Tensor  # the multipliers before clipping
    alpha: Tensor
    g: Tensor
    Kg: Tensor

    def take_classes(self, classes: Tensor) -> _Gradient:
        return _Gradient(*(tensor[..., classes] for tensor in self))


class _LineMinimum(NamedTuple):
    """The minimiser of the smoothed objective along the direction."""

    t: Tensor  # each class's step length
    intercept_drop: Tensor  # how far each intercept falls for each unit of t
    alpha: Tensor  # the multipliers after the step


def fit_on_all_rows(
    X: SparseDesign, losses: StackedLosses, l2: float, tol: float, max_iterations: int
) -> list[HeadStart]:
    """Return a start for each class, with the penalty ``l2 ‖w‖² / 2``. K is never formed."""
    losses = losses.divided_by(l2)
    row_square = X.row_squares(losses.weight.new_ones(X.columns)).mean()
    start = RidgeVariables.initial(losses, row_square)
    result = RidgeDescent(lambda classes: X.kernel_times, losses, start).run(tol, max_iterations)
    W = X.rmm(result.variables.beta)
    return split_by_class(W, result.variables.b, result.multipliers, result.iterations)


class RidgeDescent:
    """One run of the method. Its results are written into the variables that it starts from."""

    def __init__(
        self, kernel_for: KernelFactory, losses: StackedLosses, variables: RidgeVariables
    ) -> None:
        self._kernel_for = kernel_for
        # The results of all the classes, as of the last measurement of the gaps.
        self._results = variables
        self._result_multipliers = torch.zeros_like(variables.beta)

        # The indices of the unfinished classes. All that follows is for those classes only.
        self._classes = torch.arange(len(variables.b), device=variables.b.device)
        self._losses = losses
        self._kernel = kernel_for(self._classes)
        own = variables.take_classes(self._classes)
        self._beta = own.beta
        self._center = own.center
        self._b = own.b
        self._sigma = own.sigma
        self._max_sigma = own.max_sigma
        self._scores = self._kernel(own.beta)  # K β, without the intercepts
        self._d = torch.zeros_like(self._scores)  # the direction of the last step in β
        self._Kd = torch.zeros_like(self._scores)
        self._last_g = torch.zeros_like(self._scores)
        self._last_square = torch.zeros_like(own.b)  # ⟨g, K g⟩ of that; zero restarts the direction

    def run(self, tol: float, max_iterations: int) -> RidgeResult:
        """Iterate until every relative gap is within ``tol``, or progress becomes too slow."""
        earlier_median = math.inf  # of the gaps, at the last test of progress
        for iteration in range(1, max_iterations + 1):
            gradient = self._balance_and_differentiate()
            if iteration % GAP_CHECK_INTERVAL == 0 or iteration == max_iterations:
                gaps = self._gaps(gradient)
                self._store_results(gradient.alpha)
                if iteration % PROGRESS_INTERVAL == 0:
                    median = float(gaps.median())
                    # A relative gap of 1 or more is no better than the trivial bound of zero.
                    progresses = median < min(earlier_median / MIN_PROGRESS, 1)
                    if not progresses:
                        break
                    earlier_median = median
                unfinished = (gaps > tol).nonzero().squeeze(1)
                if len(unfinished) == 0:
                    break
                if len(unfinished) < len(gaps):
                    self._keep_only(unfinished)
                    gradient = gradient.take_classes(unfinished)
            self._step(gradient)
            if iteration in REFRESH_ITERATIONS:
                self._scores = self._kernel(self._beta)
        return RidgeResult(self._results, self._result_multipliers, iteration)

    def _balance_and_differentiate(self) -> _Gradient:
        """Make the intercepts optimal for the current β, and return the gradient there."""
        losses = self._losses
        curvature = self._sigma
        if losses.softness:  # the squared hinge is smooth already, and its centres stay at zero
            curvature = torch.full_like(self._b, 1 / losses.softness)
        u = torch.addcmul(self._center, losses.target - self._scores - self._b, curvature)
        self._b += losses.balance_(u) / curvature
        alpha = losses.clip(u)
        g = torch.addcmul(self._beta, losses.weight, alpha, value=-1)
        # A direction needs few digits, and float32 takes under half the time of float64.
        Kg = self._kernel(g.float()).to(g)
        return _Gradient(curvature, u, alpha, g, Kg)

    def _gaps(self, gradient: _Gradient) -> Tensor:
        """Return an estimate of each class's relative duality gap."""
        ridge = column_dots(self._beta, self._scores) / 2
        objective = self._losses.value(self._scores + self._b) + ridge
        # As weight · α = β − g, the ridge's conjugate needs no further product with K.
        conjugate = column_dots(self._beta - gradient.g, self._scores - gradient.Kg) / 2
        dual = self._losses.dual(gradient.alpha) - conjugate
        return (1 - dual / objective).abs()

    def _store_results(self, alpha: Tensor) -> None:
        current = RidgeVariables(self._beta, self._center, self._b, self._sigma, self._max_sigma)
        self._results.assign(self._classes, current)
        self._result_multipliers[:, self._classes] = alpha

    def _keep_only(self, kept: Tensor) -> None:
        """Continue with the classes at these positions among the unfinished ones."""
        self._classes = self._classes[kept]
        self._losses = self._losses.take_classes(kept)
        self._kernel = self._kernel_for(self._classes)
        self._beta = self._beta[:, kept]
        self._center = self._center[:, kept]
        self._b = self._b[kept]
        self._sigma = self._sigma[kept]
        self._max_sigma = self._max_sigma[kept]
        self._scores = self._scores[:, kept]
        self._d = self._d[:, kept]
        self._Kd = self._Kd[:, kept]
        self._last_g = self._last_g[:, kept]
        self._last_square = self._last_square[kept]

    def _step(self, gradient: _Gradient) -> None:
        """Take one step of conjugate gradients, and end the rounds that are accurate enough."""
        square = column_dots(gradient.g, gradient.Kg)
        overlap = column_dots(self._last_g, gradient.Kg)
        momentum = ratio(square - overlap, self._last_square).clamp_min_(0)
        self._d.mul_(momentum).sub_(gradient.g)
        self._Kd.mul_(momentum).sub_(gradient.Kg)
        self._last_g = gradient.g
        self._last_square = square

        minimum = self._line_search(gradient)
        self._beta.addcmul_(self._d, minimum.t)
        self._scores.addcmul_(self._Kd, minimum.t)
        self._b -= minimum.t * minimum.intercept_drop
        if not self._losses.softness:
            self._end_rounds(minimum.alpha, square)

    def _line_search(self, gradient: _Gradient) -> _LineMinimum:
        """Minimise the piecewise quadratic objective along the direction, by Newton's method."""
        losses = self._losses
        ridge_slope = column_dots(self._beta, self._Kd)
        ridge_curvature = column_dots(self._d, self._Kd)
        active = active_indicator(gradient.alpha, gradient.u)
        intercept_drop = losses.absorbed_by_intercept(self._Kd, losses.weight * active)
        score_change = self._Kd - intercept_drop
        weighted_change = losses.weight * score_change

        t = torch.zeros_like(ridge_slope)
        u = gradient.u
        alpha = gradient.alpha
        for _ in range(LINE_SEARCH_STEPS):
            slope = ridge_slope + t * ridge_curvature - column_dots(weighted_change, alpha)
            active_square = column_dots(weighted_change * score_change, active_indicator(alpha, u))
            t = t - ratio(slope, ridge_curvature + gradient.curvature * active_square)
            u = torch.addcmul(gradient.u, score_change, t * gradient.curvature, value=-1)
            alpha = losses.clip(u)
        return _LineMinimum(t, intercept_drop, alpha)

    def _end_rounds(self, alpha: Tensor, gradient_square: Tensor) -> None:
        """Where the gradient is small beside the proximal term, recentre, raise σ and restart."""
        squared_move = column_dots(self._losses.weight, (alpha - self._center).square_())
        ended = gradient_square * self._sigma <= ROUND_TOLERANCE * squared_move
        raised_sigma = (SIGMA_GROWTH * self._sigma).minimum(self._max_sigma)
        self._center = alpha.where(ended, self._center)
        self._sigma = raised_sigma.where(ended, self._sigma)
        self._last_square = self._last_square.masked_fill(ended, 0.0)
