"""The mirror step on a memory of cuts: minimise ``ξ(center, x) + a [max of the cuts + Ψ](x)``.

Its dual is a concave problem in weights w on the simplex. With x̂(w) the mirror step of the mixed
cut, the dual's gradient is the vector of the cuts' heights at x̂(w). Any w gives a true cut, so an
inexact solution can cost speed but never soundness.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from .memory import Memory
from .simplex_qp import simplex_qp

NEWTON_STEPS = 16
OVERSHOOT = 0.5  # a step is refused if the dual then falls faster than this share of its first rise
# The caution grows by at least this factor after a refused step, and eases by at most this one.
STIFFEN, RELAX = 4, 30
KEPT = 0.1  # of the curvature that an accepted step had missed: the next one crosses fewer kinks


class Subproblem:
    def __init__(self, memory: Memory, space: Composite, center: Tensor, a: float) -> None:
        self.memory, self.space, self.center, self.a = memory, space, center, a
        self.k = k = memory.count
        self.slopes, self.offsets = memory.slopes[:k], memory.offsets[:k]
        self.eps = torch.finfo(center.dtype).eps
        self.damping = 1 / (1 + a * memory.curvatures)
        self.ridge_hessian = sum(
            map(np.multiply, a * self.damping, memory.gram[:, :k, :k]), np.zeros((k, k))
        )

    def solve(
        self, guess: np.ndarray, tolerance: float, vital: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and how far each cut is above their mix at x̂: at best, none is."""
        memory, w = self.memory, guess[: self.k].copy()
        if not w.any():
            w[memory.newest] = 1.0
        w /= w.sum()
        if not self.space.quadratic:
            w, heights = self._newton(w, tolerance, vital)
            return w, heights - w @ heights
        if memory.others:
            heights, H = self._expansion(w)
            b = heights + H @ w
        else:
            products = memory.products(self.center)
            if memory.pull is not None:
                products = products + self.a * memory.products(memory.pull)
            b, H = self.offsets + self.damping @ products, self.ridge_hessian
        w = simplex_qp(H, b, w, tolerance, 4 * self.eps, vital)
        heights = b - H @ w
        return w, heights - w @ heights

    def _expansion(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dual's gradient and curvature at w."""
        slope = self.memory.mix(w).slope
        x_hat = self.space.mirror(self.center, slope, self.a)
        H = 0
        for block in self.space.blocks:
            if block.curvature is None:
                center, part, x = (
                    v[block.span].view(block.shape) for v in (self.center, slope, x_hat)
                )
                H = H + block.mirror_jacobian(center, part, self.a, x).between(
                    self.slopes[:, block.span]
                )
        read = self.memory.read(self.slopes.mv(x_hat), H)
        return self.offsets + read[: self.k], self.ridge_hessian + read[self.k :].reshape(
            self.k, -1
        )

    def _newton(
        self, w: np.ndarray, tolerance: float, vital: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Maximise quadratic models of the dual, using only mirror steps and no value of Ψ.

        A long step crosses kinks of the prox that its Jacobian does not show. So the model also
        gets a share, the caution, of the curvature that the dual would have with no prox at all.
        """
        memory, k = self.memory, self.k
        stiffest = self.a * memory.gram[len(memory.spans) :, :k, :k].sum(0)
        (heights, H), caution, start = self._expansion(w), memory.caution, w
        for _ in range(NEWTON_STEPS):
            rise = heights - w @ heights
            if not rise.max() > tolerance + w @ memory.errors[:k] + self.eps * (w @ H.diagonal()):
                break
            model = H + caution * stiffest
            goal = simplex_qp(model, heights + model @ w, w, tolerance / 2, 4 * self.eps)
            if not (initial := (move := goal - w) @ rise) > 0:
                break
            reached = self._expansion(goal)
            final = move @ (reached[0] - w @ reached[0])
            missed = float((initial - final - move @ H @ move) / (move @ stiffest @ move))
            missed = min(missed, 1.0) if missed > 0 else 0.0
            if final < -OVERSHOOT * initial:
                caution = max(missed, STIFFEN * caution)
                continue
            if w is start:
                memory.caution = missed
            w, (heights, H), caution = goal, reached, max(KEPT * missed, caution / RELAX)
        return w, heights
