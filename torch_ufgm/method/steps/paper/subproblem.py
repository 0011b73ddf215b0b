"""The mirror step on a memory of cuts: minimise ``ξ(center, x) + a [max of the cuts + Ψ](x)``.

Its dual is a concave problem in weights w on the simplex. Let x̂(w) be the mirror step along the
cuts' mean with weights w. The dual's gradient is then the vector of the cuts' heights at x̂(w).

Where Ψ is quadratic, so is the dual, and one quadratic program solves it. Otherwise Newton's method
solves a few such programs. Any w gives a true cut, so an inexact solution can cost speed but never
soundness.

The offset of a cut from a far point is a small difference of huge terms. Rounding can lift such a
cut above F everywhere, and it would then take all the weight. So it is lowered by its error.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...composite import Composite
from ...oracle.memory import Memory
from ...tolerances import ROUNDINGS
from .simplex_qp import simplex_qp

# A cut is far if it has lost this share of the dtype's digits, beside the most precise cut. Errors
# are worst cases, so lowering nearer cuts costs accuracy. Raising it lowers fewer cuts.
FAR_LOST_DIGITS = 0.5

# The Newton steps that a subproblem may take even if the memory's allowance is spent. Raising it
# solves hard subproblems more exactly, and waits for the device more often.
MIN_NEWTON_STEPS = 2

# A Newton step is refused if, at its end, the dual falls faster than this share of the rate at
# which it first rose. Raising it accepts steps that overshoot further.
MAX_OVERSHOOT = 0.5

# A refused step multiplies the damping by at least this. Raising it shortens the next step more.
DAMPING_RISE = 4

# An accepted step divides the damping by this. Raising it returns to full steps sooner.
DAMPING_FALL = 16


class DualSolution(NamedTuple):
    """Weights for the cuts, and how well they solve the dual."""

    weights: np.ndarray
    excess: np.ndarray  # how far each cut is above the weighted mean at x̂; at most 0 if optimal


class _Expansion(NamedTuple):
    """The dual's derivatives at some weights w."""

    heights: np.ndarray  # its gradient, which holds the cuts' heights at x̂(w)
    H: np.ndarray  # minus its Hessian


class Subproblem:
    """The dual of one mirror step from ``center``, with step size a.

    On a ridge block, whose Ψ has one curvature, x̂ is linear in w. So the memory's tables give that
    block's part of the dual, with no pass over the slopes. Every other block needs its prox.
    """

    def __init__(self, memory: Memory, space: Composite, center: Tensor, a: float) -> None:
        self.memory = memory
        self.space = space
        self.center = center
        self.a = a
        k = memory.count
        self.count = k  # of the cuts
        self.machine_eps = torch.finfo(memory.dtype).eps
        products = memory.products(center)
        if memory.pull is not None:
            products = products + a * memory.products(memory.pull)
        self.prox_blocks = [block for block in space.blocks if block.curvature is None]
        self.slopes = memory.slopes if self.prox_blocks else None  # converted only once
        # The offsets and the ridge blocks give the dual the part ⟨ridge_b, w⟩ − wᵀ ridge_H w / 2.
        self.ridge_b = memory.offsets[:k].copy()
        self.ridge_H = np.zeros((k, k))
        # The curvature that the other blocks would give the dual if they had no prox.
        self.H_without_prox: np.ndarray | float = 0.0
        grams = memory.gram[:, :k, :k]
        for block, product, gram in zip(space.blocks, products, grams, strict=True):
            if block.curvature is None:
                self.H_without_prox = self.H_without_prox + a * gram
            else:
                shrinkage = 1 + a * block.curvature
                self.ridge_b += product / shrinkage
                self.ridge_H += a / shrinkage * gram

    def solve(self, guess: np.ndarray, tolerance: float) -> DualSolution:
        """Maximise the dual to within ``tolerance``, from weights that need not sum to 1."""
        w = guess[: self.count].copy()
        if not w.any():
            w[self.memory.newest] = 1.0
        w /= w.sum()
        linear = self.ridge_b - self._errors_that_matter(tolerance)
        if not self.space.quadratic:
            return self._newton(w, linear, tolerance)
        if self.prox_blocks:
            expansion = self._expansion(w, linear)
            H = expansion.H
            b = expansion.heights + H @ w
        else:
            H = self.ridge_H
            b = linear
        w = simplex_qp(H, b, w, tolerance, ROUNDINGS * self.machine_eps)
        heights = b - H @ w
        return DualSolution(w, heights - w @ heights)

    def _errors_that_matter(self, tolerance: float) -> np.ndarray:
        """Return each cut's error, or zero if it is within the tolerance or the cut is not far."""
        errors = self.memory.errors[: self.count]
        far_error = errors.min() / self.machine_eps**FAR_LOST_DIGITS
        harmless = max(tolerance, far_error)
        return np.where(errors > harmless, errors, 0.0)

    def _expansion(self, w: np.ndarray, linear: np.ndarray) -> _Expansion:
        """Return the dual's derivatives at w. This waits for the device.

        ``linear`` is ``ridge_b`` for the lowered cuts.
        """
        assert self.slopes is not None
        mean_slope = self.memory.mix(w, self.slopes).slope
        heights = []
        curvatures = []
        for block in self.prox_blocks:
            center = block.part(self.center)
            slope = block.part(mean_slope)
            x_hat = block.mirror(center, slope, self.a)
            columns = self.slopes[:, block.span]
            heights.append(columns.mv(x_hat.reshape(-1).to(columns.dtype)))
            curvatures.append(block.mirror_jacobian(center, slope, self.a, x_hat).between(columns))
        numbers = self.memory.read(reduce(torch.add, heights), reduce(torch.add, curvatures))
        self.memory.count_newton_step()
        k = self.count
        return _Expansion(
            heights=linear - self.ridge_H @ w + numbers[:k],
            H=self.ridge_H + numbers[k:].reshape(k, k),
        )

    def _newton(self, w: np.ndarray, linear: np.ndarray, tolerance: float) -> DualSolution:
        """Maximise quadratic models of the dual, using only mirror steps and no value of Ψ.

        A long step crosses kinks of the prox that its Jacobian does not show. So the model also
        gets ``damping`` times the curvature that the dual would have with no prox at all.
        """
        errors = self.memory.errors[: self.count]
        noise = ROUNDINGS * self.machine_eps
        here = self._expansion(w, linear)
        damping = 0.0
        for _ in range(max(self.memory.allowance, MIN_NEWTON_STEPS)):
            excess = here.heights - w @ here.heights
            negligible = tolerance + w @ errors + self.machine_eps * (w @ here.H.diagonal())
            if not excess.max() > negligible:  # this form also catches NaN
                break
            damped_H = here.H + damping * self.H_without_prox
            trial = simplex_qp(damped_H, here.heights + damped_H @ w, w, tolerance / 2, noise)
            move = trial - w
            start_slope = move @ excess
            if not start_slope > 0:
                break
            there = self._expansion(trial, linear)
            end_slope = move @ (there.heights - w @ there.heights)
            if end_slope < -MAX_OVERSHOOT * start_slope:
                missed_curvature = start_slope - end_slope - move @ here.H @ move
                needed = missed_curvature / move.dot(self.H_without_prox).dot(move)
                damping = max(DAMPING_RISE * damping, min(float(needed), 1.0))
            else:
                w = trial
                here = there
                damping /= DAMPING_FALL
        return DualSolution(w, here.heights - w @ here.heights)
