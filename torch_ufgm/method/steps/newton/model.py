"""The model of a small problem, and its minimiser. This file calls no closure.

    m(d) = ⟨g, d⟩ + dᵀ H d / 2 + Σ weight · kink(r + A d) + Ψ(x + d)

It is exact for SVMs, quantile fits, QPs and LPs. The proximal method of multipliers solves it,
with Ψ smoothed like any kink. Each row's σ is in that row's own units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ....prox.block import Block
from ....tensors.arrays import flat_concat
from ...composite import Composite
from ...kinks import Interval, Kink
from ...tolerances import ROUNDINGS
from .semismooth import inverse, minimise

EQUILIBRATIONS = 8  # rounds of Ruiz's scaling of A's rows and columns
MOST_STEPS, ROUND_STEPS = 500, 40  # Newton steps in all, and in one round
QUICK, GROWTH = 10, 4  # after a round of at most so many steps, σ grows by this factor
STIFFEST = 1e-4  # over the machine epsilon: the largest σ, as a multiple of the first
PROXIMAL = 1e-3  # of the first σ: the first weight on x's own move, which keeps an LP solvable
IN_VAIN = 6  # rounds at an unchanged σ that may fail to halve the residual


class Piece(NamedTuple):
    """A named term. Its rows of A are ``span``."""

    kink: Kink
    span: slice
    shape: torch.Size
    constraint: int | None  # its index among the constraints, if it is one

    def part(self, rows: Tensor) -> Tensor:
        return rows[self.span] if len(self.shape) == 1 else rows[self.span].view(self.shape)


class Model(NamedTuple):
    """All rows are joined, in the order of the pieces."""

    x: Tensor
    gradient: Tensor  # of the Lagrangian, at the multipliers ``alpha``
    H: Tensor
    A: Tensor
    r: Tensor
    weight: Tensor
    alpha: Tensor
    limit: Tensor  # on the multipliers, so that a model whose constraints conflict has a minimum
    pieces: Sequence[Piece]
    space: Composite
    dtype: torch.dtype  # of the parameters


class Solution(NamedTuple):
    x: Tensor  # an output of the prox
    alpha: Tensor
    metric: Tensor  # the diagonal in which moves of x were measured
    sigma: Tensor  # the first, which is in balance with the rest of the problem


def _grouped(values: Tensor, piece: Piece) -> Tensor:
    """A maximum or a norm ties its last dimension together, so that needs one σ."""
    if isinstance(piece.kink, Interval):
        return values
    return values.view(piece.shape).amax(-1, keepdim=True).expand(piece.shape).flatten()


def _scales(model: Model) -> tuple[Tensor, Tensor]:
    """Each row's curvature for σ = 1, and the diagonal of what they all add to H."""
    squares, columns = model.A.square(), torch.ones_like(model.x)
    rows = torch.ones_like(model.r)
    for _ in range(EQUILIBRATIONS if len(rows) else 0):
        lengths = squares.mv(columns)
        lengths = torch.cat([_grouped(lengths[piece.span], piece) for piece in model.pieces])
        rows = lengths.reciprocal().masked_fill(lengths == 0, 0.0)
        columns = (columns / squares.T.mv(rows)).sqrt().nan_to_num(1.0, 1.0)
    return rows, squares.T.mv(rows)


class ModelSolver:
    """An ``InnerProblem``. ``damping`` holds x back, in multiples of the metric."""

    def __init__(self, model: Model, damping: float) -> None:
        self.model, self.space = model, model.space
        x, A, H, pull = model.x, model.A, model.H, model.weight * model.alpha
        rows, columns = _scales(model)
        # The first σ is a typical slope over a typical distance, in the scaled variables.
        used, root = columns > 0, columns.sqrt()
        slope = (model.gradient / root).where(used, 0.0).norm()
        slope += (pull / rows.sqrt()).where(rows > 0, 0.0).norm()
        distance = (x * root).norm() + (model.r * rows.sqrt()).where(pull != 0, 0.0).norm()
        first = float(slope / distance)
        first = first if 0 < first < math.inf else 1.0
        metric = first * columns + H.diagonal().clamp_min(0)
        # On an entry that nothing curves, a step as long as x is the unit.
        flat = float(model.gradient.norm() / x.norm())
        self.metric = metric.where(metric > 0, flat if 0 < flat < math.inf else 1.0)
        least = model.weight.amax() * 1e-12 if len(rows) else 0.0  # a weight may be zero
        self.weight = model.weight.clamp_min(least) + torch.finfo(x.dtype).tiny ** 0.25
        self.first_sigma = first * rows.where(rows > 0, 1.0) / self.weight
        self.H, self.g = H + torch.diag(damping * self.metric), model.gradient - A.T.mv(pull)
        self.hooks = [b.moved(x) if b.trusted else b for b in self.space.blocks if not b.quadratic]
        self.first_kappa = torch.zeros_like(x)  # Ψ's σ
        for block in self.space.blocks:
            if block.quadratic:
                lam, linear = block.quadratic
                block.part(self.g).add_(lam * block.part(x) - linear)
                block.part(self.H.diagonal()).add_(lam)
            else:
                own = self.metric[block.span]
                self.first_kappa[block.span] = own if block.separable else own.log().mean().exp()
        self.d, self.anchor = torch.zeros_like(x), torch.zeros_like(x)
        self.center, self.normal_center = model.alpha, torch.zeros_like(x)
        self.eps, self.gram, self.gram_weights = (
            torch.finfo(x.dtype).eps,
            torch.zeros_like(H),
            0 * rows,
        )
        self.least = -model.limit
        self._stiffen(1.0)
        self.normal_center = self._normal(-model.gradient / self.metric)[0]

    def _stiffen(self, stiffness: float) -> None:
        self.stiffness = stiffness
        self.sigma, self.kappa = stiffness * self.first_sigma, stiffness * self.first_kappa
        self.rho = self.metric * (PROXIMAL / stiffness)
        self.sigmas = [p.part(self.sigma) for p in self.model.pieces]
        self.steps = [self._step_of(block) for block in self.hooks]

    def _alpha(self, u: Tensor) -> Tensor:
        parts = [
            p.kink.maximiser(p.part(u), sigma)
            for p, sigma in zip(self.model.pieces, self.sigmas, strict=True)
        ]
        return flat_concat(parts).clamp(self.least, self.model.limit) if parts else u

    def _step_of(self, block: Block) -> Tensor:
        """A user's own prox expects the parameters' precision."""
        kappa = self.kappa[block.span].to(self.kappa.dtype if block.trusted else self.model.dtype)
        return (kappa.view(block.shape) if block.separable else kappa[0]).reciprocal()

    def _prox(self, z: Tensor) -> Tensor:
        p = z.clone()
        for block, step in zip(self.hooks, self.steps, strict=True):
            block.part(p).copy_(block.prox(block.part(z).to(step.dtype), step))
        return p

    def _normal(self, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Ψ's multiplier at ``x + d``, and the input and the output of the prox that gives it."""
        if not self.hooks:
            return self.normal_center, (x := self.model.x + d), x
        p = self._prox(z := self.model.x + d + (self.normal_center / self.kappa).nan_to_num_(0.0))
        return self.kappa * (z - p), z, p

    def _update(self, u: Tensor) -> None:
        """For ``u = center + σ (r + A d)``."""
        self.u, self.alpha = u, self._alpha(u)
        self.normal, self.z, self.p = self._normal(self.d)

    def linearise(self) -> float:
        A, pieces = self.model.A, self.model.pieces
        gradient = torch.addmv(self.g + self.normal, self.H, self.d)
        gradient.addcmul_(self.rho, self.d - self.anchor).addmv_(A.T, self.weight * self.alpha)
        B, curvature, diagonals = self.H.clone(), self.weight * self.first_sigma, []
        # The second part covers what rounding leaves of the rows that have left the Gram matrix.
        B.diagonal().add_(self.rho).add_(self.metric, alpha=ROUNDINGS * self.eps * self.stiffness)
        for p in pieces:
            diagonal, low_rank = p.kink.jacobian(p.part(self.u), p.part(self.alpha))
            diagonals.append(diagonal.flatten())
            if low_rank is not None:
                scaled = low_rank.flatten() * curvature[p.span].sqrt()
                groups = (A[p.span] * scaled.unsqueeze(1)).view(-1, p.shape[-1], len(B)).sum(1)
                B.addmm_(groups.T, groups, alpha=-self.stiffness)
        if pieces:
            free = torch.cat(diagonals) * (self.alpha.abs() < self.model.limit)
            B.add_(self._gram(curvature * free), alpha=self.stiffness)
        for block, step in zip(self.hooks, self.steps, strict=True):
            z, x, kappa = block.part(self.z), block.part(self.p), self.kappa[block.span]
            jacobian = block.prox_jacobian(z.to(step.dtype), step, x.to(step.dtype))
            own = B[block.span, block.span]
            own.diagonal().add_(kappa * (1 - jacobian.diagonal.flatten()))
            if jacobian.coupling:
                own -= kappa[0] * jacobian.coupling(torch.ones_like(kappa).diag())
        self.direction = -inverse(B)(gradient)
        return -float(gradient.dot(self.direction))

    def _gram(self, weights: Tensor) -> Tensor:
        """``Aᵀ diag(weights) A``. Few rows switch between two steps, so it is updated by those."""
        change = weights - self.gram_weights
        changed, active = change.nonzero().squeeze(1), weights.nonzero().squeeze(1)
        if 2 * len(changed) > len(active):
            self.gram.zero_()
            change, changed = weights, active
        rows, self.gram_weights = self.model.A.index_select(0, changed), weights
        return self.gram.addmm_(rows.T * change[changed], rows)

    def rise(self) -> Callable[[float], float]:
        e = self.direction
        change = self.model.A.mv(e)
        bend, self.du = float(e.dot(torch.addmv(self.rho * e, self.H, e))), self.sigma * change
        change, stiff = change * self.weight, self.kappa * e

        def after(t: float) -> float:
            total = change.dot(self._alpha(self.u.add(self.du, alpha=t)) - self.alpha)
            if self.hooks:
                z = self.z.add(e, alpha=t)
                total += stiff.dot(z - self._prox(z) - (self.z - self.p))
            return t * bend + float(total)

        return after

    def move(self, t: float, decrement: float) -> float:
        self.d = self.d.add(self.direction, alpha=t)
        self._update(self.u.add(self.du, alpha=t))
        return t

    def _moves(self) -> list[tuple[Tensor, Tensor]]:
        """For the kinks, for x itself and for any hooks: a residual, and the change of slope."""
        alpha, d = self.alpha - self.center, self.d - self.anchor
        moves = [(alpha / self.sigma, self.weight * alpha), (self.rho * d, d)]
        if self.hooks:
            normal = self.normal - self.normal_center
            moves.append(((normal / self.kappa).nan_to_num_(0.0), normal))
        return moves

    def twice_proximal_term(self) -> float:
        return float(
            reduce(torch.add, (residual.dot(change) for residual, change in self._moves()))
        )

    def rounding(self) -> float:
        return self._rounding

    def solve(self, tolerance: float, most_violation: float) -> Solution:
        """Until the residuals are worth at most ``tolerance``, or rounding holds them up."""
        steps, least, in_vain, model = 0, math.inf, 0, self.model
        constrains = torch.zeros_like(model.r)
        for piece in model.pieces:
            constrains[piece.span] = float(piece.constraint is not None)
        while True:
            self._update(self.center + self.sigma * torch.addmv(model.r, model.A, self.d))
            size = model.x.abs() + self.d.abs()
            self._rounding = self.eps**1.5 * self.stiffness * float(size.dot(self.metric * size))
            taken, _ = minimise(self, ROUND_STEPS)
            steps, moves = steps + taken, self._moves()
            slopes = self.weight * self.alpha, model.x + self.d, self.normal
            worth = sum(
                residual.abs().dot(slope.abs() + change.abs())
                for (residual, change), slope in zip(moves, slopes, strict=False)
            )
            violation = float((moves[0][0] * constrains).abs().amax()) if model.pieces else 0.0
            error = max(float(worth) / tolerance, violation / most_violation)
            grows = taken <= QUICK and self.stiffness * self.eps < STIFFEST
            least, in_vain = min(least, error), 0 if error < least / 2 else in_vain + (not grows)
            if not error > 1 or steps >= MOST_STEPS or in_vain > IN_VAIN:
                return Solution(self.p, self.alpha, self.metric, self.first_sigma)
            self.center, self.normal_center, self.anchor = self.alpha, self.normal, self.d
            if grows:
                self._stiffen(self.stiffness * GROWTH)
