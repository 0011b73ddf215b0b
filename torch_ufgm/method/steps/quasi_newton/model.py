"""The minimiser of the quasi-Newton model of F, plus Ψ itself."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....prox.jacobian import Jacobian
from ....tensors.arrays import flat_concat, on_device
from ...composite import Composite
from .pairs import Pairs

NEWTON_STEPS = 8
ACCURACY = 0.4  # of the model's gradient, relative to the step: about what the model is worth


class Proposal(NamedTuple):
    """A feasible point.

    A share t of the move d to it raises Ψ by at most ``t ⟨slope − g, d⟩ + t² bend / 2``.
    """

    x: Tensor
    slope: Tensor  # F's gradient g, plus a subgradient of Ψ
    sizes: dict[str, Tensor]  # "squared_length" of d, and "bend" unless Ψ's one curvature gives it
    move: Tensor | None = None  # d, if it is at hand


def with_ridge(
    space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
) -> Proposal:
    """Where Ψ is quadratic it joins F, and the step is that of plain L-BFGS, times t."""
    slope, pull = space.add_ridge(g, x), pairs.memory.pull
    slope = slope if pull is None else slope - pull
    step = pairs.newton_step(slope, diagonal)
    step = step if t == 1 else step.mul_(t)
    sizes = {"squared_length": step.dot(step)}
    if space.curvature is None:
        sizes["bend"] = (space.ridges(x) * step).dot(step)
    return Proposal(x - step, slope, sizes)


class _Candidate(NamedTuple):
    z: Tensor
    x: Tensor  # the prox's output at z
    move: Tensor  # to there
    jacobians: list[Callable[[], Jacobian]]  # for each block


class ProxModel:
    """Minimises ``⟨g, d⟩ + dᵀ B d / 2t + Ψ(x + d)``, with ``B = D⁻¹ − Wᵀ M⁻¹ W`` in compact form.

    Given ``u = M⁻¹ W d``, the minimiser is one prox step in the metric D. Newton's method finds u,
    which has two entries for each pair. Whatever u is, the point is an output of the prox.
    """

    def __init__(
        self, space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
    ) -> None:
        self.space, self.pairs, self.memory = space, pairs, pairs.memory
        self.x, self.g, self.t = x, g, t
        # An operator that ties its entries together needs one step size for all of them.
        self.D = space.join(
            lambda b, D: D if b.separable else D.log().mean().exp().expand_as(D), diagonal
        )
        steps = self.D if t == 1 else t * self.D
        self.steps = [b.part(steps) if b.separable else steps[b.start] for b in space.blocks]
        self.proxes = [b.linearised(step) for b, step in zip(space.blocks, self.steps, strict=True)]
        self.start = torch.addcmul(x, steps, g, value=-1)

    def minimise(self) -> Proposal:
        plain = self._prox(self.start)
        found = self._newton(plain) if len(self.pairs) else None
        x, move, slope = found or (plain.x, plain.move, self._slope(plain))
        return Proposal(x, slope, {"squared_length": move.dot(move)}, move)

    def _prox(self, z: Tensor) -> _Candidate:
        blocks = zip(self.space.blocks, self.proxes, strict=True)
        found = [prox(block.part(z)) for block, prox in blocks]
        x = flat_concat([x for x, _ in found])
        return _Candidate(z, x, x - self.x, [jacobian for _, jacobian in found])

    def _slope(self, at: _Candidate) -> Tensor:
        """g, with the prox's own subgradient."""
        return self.g.addcdiv(at.z - at.x, self.D, value=1 / self.t)

    def _newton(self, plain: _Candidate) -> tuple[Tensor, Tensor, Tensor] | None:
        """The point, the move and the slope of the best solution that leads downhill, if any."""
        S, Y = (rows.to(self.memory.dtype) for rows in self.pairs.vectors)
        m, W = len(S), torch.cat([S / self.D, Y])
        spread, read, ages = W * self.D, self.memory.read, np.array(self.pairs.ages)
        first = read(W.mv(plain.move.to(W)), spread @ W.T, self._response(W, plain))
        along, (gram, response) = first[: 2 * m], first[2 * m :].reshape(2, 2 * m, 2 * m)
        M = -np.eye(2 * m)
        M[:m, :m], M[:m, m:] = gram[:m, :m], gram[:m, m:] * (ages[:, None] < ages)
        M[m:, :m] = M[:m, m:].T

        best, u = None, np.zeros(2 * m)
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(M)
            least = along @ inverse @ gram @ inverse @ along
            step = np.linalg.solve(M - response / self.t, along)
            for _ in range(NEWTON_STEPS):
                z = torch.addmv(self.start.to(W), spread.T, on_device(trial := u + step, W))
                at = self._prox(z.to(self.start))
                slope = self._slope(at)
                numbers = read(slope.dot(at.move), W.mv(at.move.to(W)))
                predicted, along = -self.t * numbers[0], numbers[1:]
                wrong = trial - inverse @ along
                if not (error := wrong @ gram @ wrong) <= least:
                    step /= 3
                    continue
                # At the exact solution, the move promises just its curvature dᵀ B d.
                curvature = predicted + wrong @ along
                if predicted >= ACCURACY * curvature:
                    best = at.x, at.move, slope
                    if error <= ACCURACY**2 * curvature:
                        break
                u, least, response = trial, error, read(self._response(W, at)).reshape(M.shape)
                step = np.linalg.solve(M - response / self.t, along - M @ u)
        return best

    def _response(self, W: Tensor, at: _Candidate) -> Tensor:
        """How ``W d`` moves with u, times t."""
        parts = zip(self.space.blocks, self.steps, at.jacobians, strict=True)
        return reduce(torch.add, (J().scaled(step).between(W[:, b.span]) for b, step, J in parts))
