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
ACCURACY = 1e-2  # of the model's gradient, relative to the step: about what the model is worth


class Proposal(NamedTuple):
    """A feasible point.

    A share t of the move d to it raises Ψ by at most ``t ⟨normal, d⟩ + t² bend / 2``.
    """

    x: Tensor
    normal: Tensor
    bend: Tensor
    squared: Tensor  # ‖d‖²


def ridge_times(space: Composite, d: Tensor) -> Tensor:
    return space.join(lambda block, d: d * block.quadratic[0], d)


def with_ridge(
    space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
) -> Proposal:
    """Where Ψ is quadratic it joins F, and the step is that of plain L-BFGS, times t."""
    normal = ridge_times(space, x)
    if pairs.memory.pull is not None:
        normal -= pairs.memory.pull
    move = pairs.newton_step(g + normal, diagonal).mul_(-t)
    return Proposal(x + move, normal, ridge_times(space, move).dot(move), move.dot(move))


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
        return Proposal(x, normal, x.new_zeros(()), move.dot(move))

    def _prox(self, z: Tensor) -> Tensor:
        steps = iter(self.steps)
        return self.space.join(lambda block, z: block.prox(z, next(steps)), z)

    def _newton(self, plain: Tensor) -> tuple[Tensor, Tensor]:
        S, Y = (rows.to(self.memory.dtype) for rows in self.pairs.vectors)
        m, W = len(S), torch.cat([S / self.D, Y])
        spread = W * self.D
        residual, length, response, gram = self._expand(W, self.start, plain, spread @ W.T)
        gram, ages = gram.reshape(2 * m, 2 * m), np.array(self.pairs.ages)
        newer = gram[:m, m:] * (ages[:, None] < ages)
        M = np.block([[gram[:m, :m], newer], [newer.T, -np.eye(m)]])

        best, u, least, share = (plain, self.start), np.zeros(2 * m), math.inf, 1.0
        trial, candidate, step = u, best, u
        try:
            inverse = np.linalg.inv(M)
            for done in range(NEWTON_STEPS + 1):
                wrong = trial - inverse @ residual
                if (error := wrong @ gram @ wrong) < least:
                    best, u, least, share = candidate, trial, error, 1.0
                    if error <= ACCURACY**2 * (length - residual @ inverse @ residual):
                        break
                    step = np.linalg.solve(M - response, residual - M @ u)
                else:
                    share /= 3
                if done == NEWTON_STEPS:
                    break
                trial = u + share * step
                z = self.start + spread.T.mv(on_device(trial, W)).to(self.start.dtype)
                candidate = self._prox(z), z
                residual, length, response, _ = self._expand(W, z, candidate[0])
        except np.linalg.LinAlgError:
            pass
        return best

    def _expand(
        self, W: Tensor, z: Tensor, x: Tensor, *extra: Tensor
    ) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """For ``d = x − x₀``: ``W d``, ``dᵀ D⁻¹ d``, how ``W d`` moves with u, and ``extra``."""
        move, k = x - self.x, len(W)
        responses = (
            block.prox_jacobian(block.part(z), step, block.part(x))
            .scaled(step / self.t)
            .between(W[:, block.span])
            for block, step in zip(self.space.blocks, self.steps, strict=True)
        )
        parts = W.mv(move.to(W.dtype)), move.dot(move / self.D), reduce(torch.add, responses)
        read = self.memory.read(*parts, *extra)
        end = k + 1 + k * k
        return read[:k], read[k], read[k + 1 : end].reshape(k, k), read[end:]
