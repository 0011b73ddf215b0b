"""The part of Ψ that is not quadratic, smoothed for the solver of Newton's model.

The method of multipliers treats Ψ like any kink, and replaces it by a shifted Moreau envelope. With
a penalty parameter κ and a center for Ψ's multiplier, the envelope's gradient at x is

    z = x + center / κ,    p = prox of Ψ / κ at z,    multiplier = κ (z − p),

and its generalised Hessian is ``κ (I − J)``, where J is the Jacobian of the prox.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....prox.block import Block
from .model import Model


class EnvelopePoint(NamedTuple):
    """The envelope's gradient at a point, and the prox step that gives it."""

    multiplier: Tensor  # the gradient, which is a subgradient of Ψ at p
    z: Tensor  # the input of the prox
    p: Tensor  # its output


class Envelope:
    """The smoothed Ψ. On the entries of quadratic blocks, κ and the multiplier are zero."""

    def __init__(self, model: Model, metric: Tensor) -> None:
        self.parameter_dtype = model.dtype
        self.blocks = [
            block.moved(model.x) if block.trusted else block
            for block in model.space.blocks
            if not block.quadratic
        ]
        self.first_kappa = torch.zeros_like(model.x)
        for block in self.blocks:
            own = metric[block.span]
            # An operator that ties its entries together needs one κ: their geometric mean.
            self.first_kappa[block.span] = own if block.separable else own.log().mean().exp()
        self.kappa = self.first_kappa
        self.step_sizes = [self._step_size(block) for block in self.blocks]  # 1 / κ
        self.center = torch.zeros_like(model.x)

    def set_stiffness(self, stiffness: float) -> None:
        """Make κ this multiple of the first."""
        self.kappa = stiffness * self.first_kappa
        self.step_sizes = [self._step_size(block) for block in self.blocks]

    def move_center(self, multiplier: Tensor) -> None:
        self.center = multiplier

    def _step_size(self, block: Block) -> Tensor:
        """Return 1 / κ for the block's prox. A user's own prox expects the parameters' dtype."""
        dtype = self.kappa.dtype if block.trusted else self.parameter_dtype
        kappa = self.kappa[block.span].to(dtype)
        return (kappa.view(block.shape) if block.separable else kappa[0]).reciprocal()

    def prox(self, z: Tensor) -> Tensor:
        """Return the prox of Ψ / κ at z."""
        p = z.clone()
        for block, step in zip(self.blocks, self.step_sizes, strict=True):
            block.part(p).copy_(block.prox(block.part(z).to(step.dtype), step))
        return p

    def at(self, x: Tensor) -> EnvelopePoint:
        """Return the envelope's gradient at x."""
        if not self.blocks:
            return EnvelopePoint(self.center, x, x)
        z = x + (self.center / self.kappa).nan_to_num_(0.0)
        p = self.prox(z)
        return EnvelopePoint(self.kappa * (z - p), z, p)

    def add_hessian(self, matrix: Tensor, point: EnvelopePoint) -> None:
        """Add ``κ (I − J)`` at the point to the matrix, in place."""
        for block, step in zip(self.blocks, self.step_sizes, strict=True):
            z = block.part(point.z).to(step.dtype)
            p = block.part(point.p).to(step.dtype)
            jacobian = block.prox_jacobian(z, step, p)
            kappa = self.kappa[block.span]
            own = matrix[block.span, block.span]
            own.diagonal().add_(kappa * (1 - jacobian.diagonal.flatten()))
            if jacobian.coupling:
                own -= kappa[0] * jacobian.coupling(torch.ones_like(kappa).diag())
