"""The mirror step on a memory of cuts: minimise ``ξ(center, x) + a [max of the cuts + Ψ](x)``.

Its dual is a concave problem in weights w on the simplex. With x̂(w) the mirror step of the mixed
cut, the dual's gradient is the vector of the cuts' heights at x̂(w). Any w gives a true cut, so an
inexact solution can cost speed but never soundness.
"""

from __future__ import annotations

from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ...composite import Composite
from ...oracle.memory import Memory
from .simplex_qp import simplex_qp

LEAST_STEPS = 2  # of Newton's method, however little is left of the memory's allowance
OVERSHOOT = 0.5  # a step is refused if the dual then falls faster than this share of its first rise
STIFFEN = 4  # the caution grows by at least this after a refused step, and eases by its square


class Subproblem:
    def __init__(self, memory: Memory, space: Composite, center: Tensor, a: float) -> None:
        self.memory, self.space, self.center, self.a = memory, space, center, a
        self.k = k = memory.count
        self.eps = torch.finfo(memory.dtype).eps
        products = memory.products(center)
        if memory.pull is not None:
            products = products + a * memory.products(memory.pull)
        # On a ridge x̂ is linear in w, so the tables give that part of the dual outright.
        self.others = [block for block in space.blocks if block.curvature is None]
        self.linear, self.ridge_hessian = memory.offsets[:k].copy(), np.zeros((k, k))
        self.stiffest: np.ndarray | float = 0.0
        for block, along, gram in zip(space.blocks, products, memory.gram[:, :k, :k], strict=True):
            if block.curvature is None:
                self.stiffest = self.stiffest + a * gram
            else:
                self.linear += along / (1 + a * block.curvature)
                self.ridge_hessian += a / (1 + a * block.curvature) * gram

    @cached_property
    def slopes(self) -> Tensor:
        return self.memory.slopes

    def solve(self, guess: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and how far each cut is above their mix at x̂: at best, none is."""
        memory, w = self.memory, guess[: self.k].copy()
        if not w.any():
            w[memory.newest] = 1.0
        w /= w.sum()
        if not self.space.quadratic:
            w, heights = self._newton(w, tolerance)
            return w, heights - w @ heights
        b, H = self.linear, self.ridge_hessian
        if self.others:
            heights, H = self._expansion(w)
            b = heights + H @ w
        w = simplex_qp(H, b, w, tolerance, 4 * self.eps)
        heights = b - H @ w
        return w, heights - w @ heights

    def _expansion(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dual's gradient and curvature at w."""
        slope, k = self.memory.mix(w, self.slopes).slope, self.k
        heights, curvatures = [], []
        for block in self.others:
            center, part = block.part(self.center), block.part(slope)
            x_hat, columns = block.mirror(center, part, self.a), self.slopes[:, block.span]
            heights.append(columns.mv(x_hat.reshape(-1).to(columns.dtype)))
            curvatures.append(block.mirror_jacobian(center, part, self.a, x_hat).between(columns))
        read = self.memory.read(reduce(torch.add, heights), reduce(torch.add, curvatures))
        H = self.ridge_hessian
        self.memory.count_newton_step()
        return self.linear - H @ w + read[:k], H + read[k:].reshape(k, k)

    def _newton(self, w: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Maximise quadratic models of the dual, using only mirror steps and no value of Ψ.

        A long step crosses kinks of the prox that its Jacobian does not show. So the model also
        gets a share, the caution, of the curvature that the dual would have with no prox at all.
        """
        memory, k, stiffest = self.memory, self.k, self.stiffest
        (heights, H), caution = self._expansion(w), 0.0
        for _ in range(max(memory.allowance, LEAST_STEPS)):
            rise = heights - w @ heights
            if not rise.max() > tolerance + w @ memory.errors[:k] + self.eps * (w @ H.diagonal()):
                break
            model = H + caution * stiffest
            goal = simplex_qp(model, heights + model @ w, w, tolerance / 2, 4 * self.eps)
            if not (initial := (move := goal - w) @ rise) > 0:
                break
            reached = self._expansion(goal)
            final = move @ (reached[0] - w @ reached[0])
            if final < -OVERSHOOT * initial:
                missed = (initial - final - move @ H @ move) / move.dot(stiffest).dot(move)
                caution = max(STIFFEN * caution, min(float(missed), 1.0))
            else:
                w, (heights, H), caution = goal, reached, caution / STIFFEN**2
        return w, heights
