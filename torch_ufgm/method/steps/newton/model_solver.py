"""Minimises Newton's model by the proximal method of multipliers (Rockafellar, 1976).

Each round takes semismooth Newton steps on

    φ(d) = ⟨g, d⟩ + dᵀ H d / 2 + Σ weight · smoothed kink(r + A d) + smoothed Ψ(x + d)
           + ‖d − anchor‖² ρ / 2.

A smoothed kink's gradient is its multiplier α, the projection of ``u = center + σ (r + A d)`` onto
the kink's set of multipliers. ``envelope`` smooths Ψ in the same way, with κ for σ. After a round,
the centers move to the multipliers and the anchor to d. One factor, the *stiffness*, multiplies σ
and κ and divides ρ. This file calls no closure.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ....tensors.arrays import flat_concat
from ...tolerances import ROUNDINGS
from .envelope import Envelope
from .model import Model, Solution
from .scaling import scaling_of
from .semismooth import inverse, minimise

# The Newton steps after which no new round begins. Raising it solves more of the hard models, and
# spends longer on those that have no minimiser.
MAX_STEPS = 500

# The Newton steps in one round. Raising it solves hard rounds more exactly before the centers move.
MAX_ROUND_STEPS = 40

# The stiffness grows after a round of at most this many steps. Raising it takes fewer and harder
# rounds.
QUICK_ROUND_STEPS = 10

# The factor by which the stiffness then grows. Raising it takes fewer and harder rounds.
STIFFNESS_GROWTH = 4

# The stiffness stops growing at this over the machine epsilon. Raising it speeds up the last
# rounds, and leaves fewer digits in their linear solves.
MAX_STIFFNESS_TIMES_EPS = 1e-4

# The first ρ, as a share of the metric. It keeps the Newton system of an LP solvable. Raising it
# shortens the move that one round can make.
PROXIMAL_SHARE = 1e-3

# The rounds at an unchanged stiffness that may fail to halve the error. Raising it spends more
# rounds on an error that rounding holds up.
MAX_STALLED_ROUNDS = 6

# The rounding of φ is taken as the machine epsilon to this power, times the stiffness and the
# point's squared size in the metric. Raising it makes the solver pursue smaller changes of φ.
ROUNDING_POWER = 1.5


class _Residual(NamedTuple):
    """How far one part of φ has moved from its center. The product is twice its proximal term."""

    error: Tensor  # in the optimality condition that this part relaxes
    change: Tensor  # of the variable that this error multiplies


class _UpdatedGram:
    """``Aᵀ diag(weights) A``. Few weights change between two steps, so it is updated by those."""

    def __init__(self, model: Model) -> None:
        self.A = model.A
        self.matrix = torch.zeros_like(model.H)
        self.weights = torch.zeros_like(model.r)

    def at(self, weights: Tensor) -> Tensor:
        """Return the matrix for these weights. The next call overwrites it."""
        change = weights - self.weights
        changed = change.nonzero().squeeze(1)
        active = weights.nonzero().squeeze(1)
        if 2 * len(changed) > len(active):  # building it anew then costs little more
            self.matrix.zero_()
            change = weights
            changed = active
        self.weights = weights
        rows = self.A.index_select(0, changed)
        return self.matrix.addmm_(rows.T * change[changed], rows)


class ModelSolver:
    """Solves one model, once. It is the ``InnerProblem`` of its own rounds.

    ``damping`` times the metric is added to H, which shortens the move.
    """

    def __init__(self, model: Model, damping: float) -> None:
        self.model = model
        self.eps = torch.finfo(model.x.dtype).eps
        scaling = scaling_of(model)
        self.metric = scaling.metric
        self.weight = scaling.weight
        self.first_sigma = scaling.sigma
        self.lower_limit = -model.limit  # on the multipliers
        self.H = model.H + torch.diag(damping * self.metric)
        self.g = model.gradient - model.A.T.mv(model.weight * model.alpha)
        self._absorb_quadratic_blocks()
        self.gram = _UpdatedGram(model)
        self.envelope = Envelope(model, self.metric)
        zero = torch.zeros_like(model.x)

        # What defines φ in this round.
        self.stiffness = 1.0
        self.sigma = self.first_sigma
        self.piece_sigmas = [piece.part(self.sigma) for piece in model.pieces]
        self.rho = self.metric * PROXIMAL_SHARE
        self.center = model.alpha  # of the kinks' multipliers
        self.anchor = zero
        self._rounding = 0.0  # of the value of φ

        # The current point. Each round starts by computing the rest from d.
        self.d = zero
        self.u = model.alpha
        self.alpha = model.alpha
        # Ψ's first multiplier is that of a gradient step in the metric.
        self.psi_point = self.envelope.at(model.x - model.gradient / self.metric)
        self.envelope.move_center(self.psi_point.multiplier)

        # The Newton step that is under way.
        self.direction = zero  # of d
        self.u_direction = torch.zeros_like(model.r)

    def _absorb_quadratic_blocks(self) -> None:
        """Add the quadratic blocks of Ψ to g and H."""
        for block in self.model.space.blocks:
            quadratic = block.quadratic
            if quadratic:
                slope = quadratic.curvature * block.part(self.model.x) - quadratic.linear
                block.part(self.g).add_(slope)
                block.part(self.H.diagonal()).add_(quadratic.curvature)

    def solve(self, tolerance: float, max_violation: float) -> Solution:
        """Take rounds until the model is solved, or until rounding or the step limit prevents it.

        It is solved once the residuals change its value by at most ``tolerance``, and no linearised
        constraint is violated by more than ``max_violation``.
        """
        is_constraint = torch.zeros_like(self.model.r, dtype=torch.bool)
        for piece in self.model.pieces:
            is_constraint[piece.span] = piece.constraint is not None
        total_steps = 0
        least_error = math.inf
        stalled_rounds = 0
        while True:
            self._begin_round()
            steps = minimise(self, MAX_ROUND_STEPS).steps
            total_steps += steps
            error = self._relative_error(tolerance, max_violation, is_constraint)
            may_stiffen = self.stiffness * self.eps < MAX_STIFFNESS_TIMES_EPS
            stiffens = may_stiffen and steps <= QUICK_ROUND_STEPS
            if error < least_error / 2:
                stalled_rounds = 0
            elif not stiffens:
                stalled_rounds += 1
            least_error = min(least_error, error)
            gives_up = total_steps >= MAX_STEPS or stalled_rounds > MAX_STALLED_ROUNDS
            if gives_up or not error > 1:  # this form also catches NaN
                return Solution(self.psi_point.p, self.alpha, self.metric, self.first_sigma)
            self._move_centers()
            if stiffens:
                self._stiffen()

    def _begin_round(self) -> None:
        model = self.model
        self._set_point(self.d, self.center + self.sigma * torch.addmv(model.r, model.A, self.d))
        size = model.x.abs() + self.d.abs()
        squared_size = float(size.dot(self.metric * size))
        self._rounding = self.eps**ROUNDING_POWER * self.stiffness * squared_size

    def _move_centers(self) -> None:
        self.center = self.alpha
        self.envelope.move_center(self.psi_point.multiplier)
        self.anchor = self.d

    def _stiffen(self) -> None:
        self.stiffness *= STIFFNESS_GROWTH
        self.sigma = self.stiffness * self.first_sigma
        self.piece_sigmas = [piece.part(self.sigma) for piece in self.model.pieces]
        self.rho = self.metric * (PROXIMAL_SHARE / self.stiffness)
        self.envelope.set_stiffness(self.stiffness)

    def _set_point(self, d: Tensor, u: Tensor) -> None:
        """Move to d, whose ``u = center + σ (r + A d)`` is given."""
        self.d = d
        self.u = u
        self.alpha = self._multipliers(u)
        self.psi_point = self.envelope.at(self.model.x + d)

    def _multipliers(self, u: Tensor) -> Tensor:
        """Return the kinks' multipliers α for this u."""
        if not self.model.pieces:
            return u
        parts = [
            piece.kink.maximiser(piece.part(u), sigma)
            for piece, sigma in zip(self.model.pieces, self.piece_sigmas, strict=True)
        ]
        return flat_concat(parts).clamp(self.lower_limit, self.model.limit)

    def _residuals(self) -> list[_Residual]:
        """Return the residuals of the kinks, of d itself, and of Ψ if any of it is smoothed."""
        alpha_change = self.alpha - self.center
        d_change = self.d - self.anchor
        residuals = [
            _Residual(alpha_change / self.sigma, self.weight * alpha_change),
            _Residual(self.rho * d_change, d_change),
        ]
        if self.envelope.blocks:
            change = self.psi_point.multiplier - self.envelope.center
            residuals.append(_Residual((change / self.envelope.kappa).nan_to_num_(0.0), change))
        return residuals

    def _relative_error(
        self, tolerance: float, max_violation: float, is_constraint: Tensor
    ) -> float:
        """Return the larger of the errors in the value and in the constraints, over its limit."""
        residuals = self._residuals()
        variables = [self.weight * self.alpha, self.model.x + self.d, self.psi_point.multiplier]
        value_error = sum(
            residual.error.abs().dot(variable.abs() + residual.change.abs())
            for residual, variable in zip(residuals, variables, strict=False)
        )
        violation = 0.0
        if self.model.pieces:
            of_kinks = residuals[0]
            violation = float((of_kinks.error * is_constraint).abs().amax())
        return max(float(value_error) / tolerance, violation / max_violation)

    def linearise(self) -> float:
        """Find the Newton direction of φ at the current point, and return its decrement."""
        gradient = torch.addmv(self.g + self.psi_point.multiplier, self.H, self.d)
        gradient.addcmul_(self.rho, self.d - self.anchor)
        gradient.addmv_(self.model.A.T, self.weight * self.alpha)
        hessian = self.H.clone()
        # The second part covers what rounding leaves of the rows that have left the Gram matrix.
        rounding = ROUNDINGS * self.eps * self.stiffness
        hessian.diagonal().add_(self.rho).add_(self.metric, alpha=rounding)
        if self.model.pieces:
            self._add_hessian_of_kinks(hessian)
        self.envelope.add_hessian(hessian, self.psi_point)
        self.direction = -inverse(hessian)(gradient)
        return -float(gradient.dot(self.direction))

    def _add_hessian_of_kinks(self, hessian: Tensor) -> None:
        """Add ``Aᵀ diag(weight · σ) J A`` in place, where J is the Jacobian of α in u.

        J is a diagonal, less one outer product for each group of a maximum or a norm.
        """
        curvature = self.weight * self.first_sigma
        diagonals = []
        for piece in self.model.pieces:
            jacobian = piece.kink.jacobian(piece.part(self.u), piece.part(self.alpha))
            diagonals.append(jacobian.diagonal.flatten())
            if jacobian.rank_one is not None:
                factors = jacobian.rank_one.flatten() * curvature[piece.span].sqrt()
                rows = self.model.A[piece.span] * factors.unsqueeze(1)
                groups = rows.view(-1, piece.shape[-1], len(hessian)).sum(1)
                hessian.addmm_(groups.T, groups, alpha=-self.stiffness)
        within_limit = self.alpha.abs() < self.model.limit
        free = torch.cat(diagonals) * within_limit
        hessian.add_(self.gram.at(curvature * free), alpha=self.stiffness)

    def rise(self) -> Callable[[float], float]:
        """Return the function that maps a step length to the increase of φ's slope over it."""
        direction = self.direction
        row_direction = self.model.A.mv(direction)
        self.u_direction = self.sigma * row_direction
        curvature = float(direction.dot(torch.addmv(self.rho * direction, self.H, direction)))
        weighted_rows = row_direction * self.weight
        kappa_direction = self.envelope.kappa * direction
        start = self.psi_point

        def rise_over(t: float) -> float:
            alpha = self._multipliers(self.u.add(self.u_direction, alpha=t))
            nonlinear = weighted_rows.dot(alpha - self.alpha)
            if self.envelope.blocks:
                z = start.z.add(direction, alpha=t)
                nonlinear += kappa_direction.dot(z - self.envelope.prox(z) - (start.z - start.p))
            return t * curvature + float(nonlinear)

        return rise_over

    def move(self, t: float, decrement: float) -> float:
        """Take the step of length t along the Newton direction, and return t."""
        self._set_point(self.d.add(self.direction, alpha=t), self.u.add(self.u_direction, alpha=t))
        return t

    def twice_proximal_term(self) -> float:
        """Return twice the sum of the proximal terms of the kinks, of d and of Ψ."""
        terms = [residual.error.dot(residual.change) for residual in self._residuals()]
        return float(reduce(torch.add, terms))

    def rounding(self) -> float:
        """Return the rounding error of the value of φ."""
        return self._rounding
