"""The minimiser of the quasi-Newton model of F, plus Ψ itself."""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....arrays import on_device
from ...composite import Composite
from .pairs import Pairs

NEWTON_STEPS = 8
ACCURACY = 0.2  # of the model's gradient, relative to the step: about what the model is worth


class Proposal(NamedTuple):
    """A feasible point.

    A share t of the move d to it raises Ψ by at most ``t ⟨normal, d⟩ + t² bend / 2``.
    """

    x: Tensor
    normal: Tensor
    sizes: list[Tensor]  # ‖d‖², and ``bend`` unless Ψ's one curvature gives it


def with_ridge(
    space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
) -> Proposal:
    """Where Ψ is quadratic it joins F, and the step is that of plain L-BFGS, times t."""
    pull = pairs.memory.pull
    normal = space.ridges(x) * x if pull is None else (space.ridges(x) * x).sub_(pull)
    move = pairs.newton_step(g + normal, diagonal).mul_(-t)
    bend = [] if space.curvature is not None else [(space.ridges(x) * move).dot(move)]
    return Proposal(x + move, normal, [move.dot(move), *bend])


class ProxModel:
    """Minimises ``⟨g, d⟩ + dᵀ B d / 2t + Ψ(x + d)``, with ``B = D⁻¹ − Wᵀ M⁻¹ W`` in compact form.

    Given ``u = M⁻¹ W d``, the minimiser is one prox step in the metric D. Newton's method finds u,
    which has two entries for each pair. Whatever u is, the point is an output of the prox.
    """

    def __init__(
        self, space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
    ) -> None:
        self.space, self.pairs, self.x, self.memory = space, pairs, x, pairs.memory
        # An operator that ties its entries together needs one step size for all of them.
        sizes = [
            b.part(diagonal) if b.separable else b.part(diagonal).log().mean().exp()
            for b in space.blocks
        ]
        self.D = torch.cat(
            [D.expand(b.shape).reshape(-1) for b, D in zip(space.blocks, sizes, strict=True)]
        )
        self.steps, self.t = [t * D for D in sizes], t
        self.start = torch.addcmul(x, self.D, g, value=-t)

    def minimise(self) -> Proposal:
        plain, z = self._prox(self.start), self.start
        x, z = self._newton(plain) if len(self.pairs) else (plain, z)
        move, normal = x - self.x, (z - x) / (self.t * self.D)  # the prox's own subgradient
        return Proposal(x, normal, [move.dot(move)])

    def _prox(self, z: Tensor) -> Tensor:
        steps = iter(self.steps)
        return self.space.join(lambda block, z: block.prox(z, next(steps)), z)

    def _newton(self, plain: Tensor) -> tuple[Tensor, Tensor]:
        S, Y = (rows.to(self.memory.dtype) for rows in self.pairs.vectors)
        m, W = len(S), torch.cat([S / self.D, Y])
        spread = W * self.D
        residual, length, gram = self._expand(W, plain, spread @ W.T)
        gram, ages = gram.reshape(2 * m, 2 * m), np.array(self.pairs.ages)
        M = -np.eye(2 * m)
        M[:m, :m], M[:m, m:] = gram[:m, :m], gram[:m, m:] * (ages[:, None] < ages)
        M[m:, :m] = M[:m, m:].T

        best, u, least, share = (plain, self.start), np.zeros(2 * m), math.inf, 1.0
        trial, candidate, step = u, best, u
        try:
            inverse = np.linalg.inv(M)
            for done in range(NEWTON_STEPS + 1):
                wrong = trial - inverse @ residual
                if (error := wrong @ gram @ wrong) < least:
                    if error <= ACCURACY**2 * (length - residual @ inverse @ residual):
                        return candidate
                    response = self._response(W, *candidate)
                    best, u, least, share = candidate, trial, error, 1.0
                    step = np.linalg.solve(M - response, residual - M @ u)
                else:
                    share /= 3
                if done == NEWTON_STEPS:
                    break
                trial = u + share * step
                z = self.start + spread.T.mv(on_device(trial, W)).to(self.start.dtype)
                candidate = self._prox(z), z
                residual, length, _ = self._expand(W, candidate[0])
        except np.linalg.LinAlgError:
            pass
        return best

    def _expand(self, W: Tensor, x: Tensor, *extra: Tensor) -> tuple[np.ndarray, float, np.ndarray]:
        """For ``d = x − x₀``: ``W d``, ``dᵀ D⁻¹ d``, and ``extra``."""
        move, k = x - self.x, len(W)
        read = self.memory.read(W.mv(move.to(W.dtype)), move.dot(move / self.D), *extra)
        return read[:k], read[k], read[k + 1 :]

    def _response(self, W: Tensor, x: Tensor, z: Tensor) -> np.ndarray:
        """How ``W d`` moves with u, where the prox takes z to x."""
        responses = (
            block.prox_jacobian(block.part(z), step, block.part(x))
            .scaled(step / self.t)
            .between(W[:, block.span])
            for block, step in zip(self.space.blocks, self.steps, strict=True)
        )
        return self.memory.read(reduce(torch.add, responses)).reshape(len(W), -1)
