"""The minimiser of the quasi-Newton model of F, plus Ψ itself:

    minimise ⟨g, d⟩ + dᵀ B d / 2t + Ψ(x + d)    over the move d.

B is the Hessian of L-BFGS, and t lengthens the step. A quadratic Ψ joins F, which leaves plain
L-BFGS. For any other Ψ, B is written in compact form (Byrd, Nocedal and Schnabel, 1994),

    B = D⁻¹ − Wᵀ M⁻¹ W,

where D is diagonal and W has two rows for each pair. Given ``u = M⁻¹ W d``, the minimiser is one
prox step in the metric D, from ``x − t D g + D Wᵀ u``. Newton's method finds that u.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....prox.block import Block
from ....prox.jacobian import Jacobian
from ....tensors.arrays import flat_concat, on_device
from ...composite import Composite
from .pairs import Pairs

# The Newton steps allowed on one model. Raising it solves hard models more often, and waits for the
# device up to twice for each further step.
MAX_NEWTON_STEPS = 8

# The error allowed in the model's gradient, relative to the step. The model itself is about this
# far off. Raising it saves Newton steps, and gives worse directions.
ACCURACY = 0.4

# A Newton step that raises the error is divided by this. Raising it backtracks faster.
NEWTON_STEP_REDUCTION = 3


class Proposal(NamedTuple):
    """A feasible point, at the end of a move d.

    A share t of the move raises Ψ by at most ``t ⟨slope − g, d⟩ + t² psi_curvature / 2``.
    """

    x: Tensor
    slope: Tensor  # F's gradient g, plus a subgradient of Ψ
    # The "squared_length" of d, and its "psi_curvature" unless Ψ's one curvature gives that.
    scalars: dict[str, Tensor]
    move: Tensor | None = None  # d, if it is at hand


def quadratic_proposal(
    space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
) -> Proposal:
    """Return the proposal for a quadratic Ψ: t times the step of plain L-BFGS on F + Ψ."""
    slope = space.add_ridge(g, x)
    if pairs.memory.pull is not None:  # the linear term of a shifted ridge
        slope = slope - pairs.memory.pull
    step = pairs.newton_step(slope, diagonal)
    if t != 1:
        step.mul_(t)
    scalars = {"squared_length": step.dot(step)}
    if space.curvature is None:
        scalars["psi_curvature"] = (space.ridges(x) * step).dot(step)
    return Proposal(x - step, slope, scalars)


class _Candidate(NamedTuple):
    """One evaluation of the prox."""

    z: Tensor  # its input
    x: Tensor  # its output
    move: Tensor  # d, from the iterate to that output
    jacobians: list[Callable[[], Jacobian]]  # for each block, computed on demand


class _CompactForm(NamedTuple):
    """The matrices of B, and what Newton's method needs at u = 0."""

    W: Tensor
    WD: Tensor  # W D
    gram: np.ndarray  # W D Wᵀ
    M: np.ndarray
    Wd: np.ndarray  # W d at u = 0
    response: np.ndarray  # t times the derivative of W d with respect to u, at u = 0


def _usable_diagonal(block: Block, D: Tensor) -> Tensor:
    """An operator that ties its entries together needs one step size: their geometric mean."""
    return D if block.separable else D.log().mean().exp().expand_as(D)


class ProxModel:
    """The model for a Ψ that is not quadratic. For any u, its point is an output of the prox."""

    def __init__(
        self, space: Composite, pairs: Pairs, diagonal: Tensor, x: Tensor, g: Tensor, t: float
    ) -> None:
        self.space = space
        self.pairs = pairs
        self.read = pairs.memory.read  # fetches tensors from the device, summed over the ranks
        self.x = x
        self.g = g
        self.t = t
        self.D = space.join(_usable_diagonal, diagonal)
        step_sizes = self.D if t == 1 else t * self.D
        self.block_steps = [
            block.part(step_sizes) if block.separable else step_sizes[block.start]
            for block in space.blocks
        ]
        self.proxes = [
            block.linearised(step)
            for block, step in zip(space.blocks, self.block_steps, strict=True)
        ]
        self.gradient_step = torch.addcmul(x, step_sizes, g, value=-1)  # x − t D g

    def minimise(self) -> Proposal:
        """Return the model's minimiser, or a prox-gradient step if none is found that descends."""
        plain = self._prox(self.gradient_step)
        if self.pairs.count:
            solution = self._newton(self._compact_form(plain))
            if solution is not None:
                return solution
        scalars = {"squared_length": plain.move.dot(plain.move)}
        return Proposal(plain.x, self._slope(plain), scalars, plain.move)

    def _prox(self, z: Tensor) -> _Candidate:
        """Apply each block's prox to its part of z, with the step sizes t D."""
        outputs = []
        jacobians = []
        for block, prox in zip(self.space.blocks, self.proxes, strict=True):
            result = prox(block.part(z))
            outputs.append(result.x)
            jacobians.append(result.jacobian)
        x = flat_concat(outputs)
        return _Candidate(z, x, x - self.x, jacobians)

    def _slope(self, candidate: _Candidate) -> Tensor:
        """Return g, plus the subgradient of Ψ that the prox implies at its output."""
        return self.g.addcdiv(candidate.z - candidate.x, self.D, value=1 / self.t)

    def _response(self, W: Tensor, candidate: _Candidate) -> Tensor:
        """Return t times the derivative of ``W d`` with respect to u."""
        parts = [
            jacobian().scaled(step).between(W[:, block.span])
            for block, step, jacobian in zip(
                self.space.blocks, self.block_steps, candidate.jacobians, strict=True
            )
        ]
        return reduce(torch.add, parts)

    def _compact_form(self, plain: _Candidate) -> _CompactForm:
        """Build ``W = [S D⁻¹; Y]`` and ``M = [[S D⁻¹ Sᵀ, L], [Lᵀ, −I]]``, in one wait.

        L holds ``⟨sᵢ, yⱼ⟩`` wherever pair i is newer than pair j. ``plain`` is the prox at u = 0.
        """
        m = self.pairs.count
        dtype = self.pairs.memory.dtype
        S, Y = self.pairs.store.pairs(m)
        W = torch.cat([S.to(dtype) / self.D, Y.to(dtype)])
        WD = W * self.D
        numbers = self.read(W.mv(plain.move.to(W)), WD @ W.T, self._response(W, plain))
        Wd = numbers[: 2 * m]
        gram, response = numbers[2 * m :].reshape(2, 2 * m, 2 * m)
        ages = np.array(self.pairs.ages())
        is_newer = ages[:, None] < ages
        M = -np.eye(2 * m)
        M[:m, :m] = gram[:m, :m]
        M[:m, m:] = gram[:m, m:] * is_newer
        M[m:, :m] = M[:m, m:].T
        return _CompactForm(W, WD, gram, M, Wd, response)

    def _newton(self, form: _CompactForm) -> Proposal | None:
        """Solve ``M u = W d(u)``. Return the most exact solution that descends, if there is one.

        The model's gradient at d is ``Wᵀ residual``, where ``residual = u − M⁻¹ W d``. The error of
        a u is that gradient's squared norm in the metric D. A step that raises it is shortened.
        """
        W = form.W
        M = form.M
        best: _Candidate | None = None
        best_slope = self.g
        u = np.zeros(M.shape[0])
        with suppress(np.linalg.LinAlgError):
            M_inverse = np.linalg.inv(M)
            least_error = form.Wd @ M_inverse @ form.gram @ M_inverse @ form.Wd  # at u = 0
            step = np.linalg.solve(M - form.response / self.t, form.Wd)
            for _ in range(MAX_NEWTON_STEPS):
                trial_u = u + step
                z = torch.addmv(self.gradient_step.to(W), form.WD.T, on_device(trial_u, W))
                candidate = self._prox(z.to(self.gradient_step))
                slope = self._slope(candidate)
                numbers = self.read(slope.dot(candidate.move), W.mv(candidate.move.to(W)))
                slope_along_move = numbers[0]
                Wd = numbers[1:]
                predicted = -self.t * slope_along_move
                residual = trial_u - M_inverse @ Wd
                error = residual @ form.gram @ residual
                if not error <= least_error:  # this form also catches NaN
                    step /= NEWTON_STEP_REDUCTION
                    continue
                curvature = predicted + residual @ Wd  # dᵀ B d, which an exact u predicts
                descends = predicted >= ACCURACY * curvature
                if descends:
                    best = candidate
                    best_slope = slope
                    if error <= ACCURACY**2 * curvature:
                        break
                u = trial_u
                least_error = error
                response = self.read(self._response(W, candidate)).reshape(M.shape)
                step = np.linalg.solve(M - response / self.t, Wd - M @ u)
        if best is None:
            return None
        return Proposal(best.x, best_slope, {"squared_length": best.move.dot(best.move)}, best.move)
