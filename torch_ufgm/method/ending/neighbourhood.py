"""Closure calls around one point, each with what it shows of the objective's curvature.

A probe moves from the base point by p, and the objective's gradient changes by Δ. Then ⟨p, Δ⟩ is
the curvature along p, and about twice the objective's rise.

The objective includes Ψ. A quadratic Ψ has a gradient. For any other, each point is the prox of
some z with a step t, so that it is feasible and ``(z − x) / t`` is a subgradient of Ψ there. The
probes then stay on the face of Ψ that the base point lies on, as far as they can.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.block import Block
from ...tensors.precision import widest
from ..composite import Composite
from ..oracle.call import Mode
from ..oracle.evaluator import Evaluator
from ..oracle.memory import MOST_WIDENED_UNKNOWNS
from ..oracle.point import Point


class Probe(NamedTuple):
    """A call near the base point."""

    point: Point
    move: Tensor  # from the base point
    gradient: Tensor  # of the whole objective
    slope: float  # ⟨the base point's gradient, move⟩
    curvature: float  # ⟨change of the gradient, move⟩
    change: float  # of the objective


def widened(x: Tensor, size: int) -> Tensor:
    """x in the widest dtype, unless a problem of this size would need too much memory for that."""
    return x.to(widest(x)) if size <= MOST_WIDENED_UNKNOWNS else x


class Neighbourhood:
    """Calls the closure around ``base``, whose kinks are smoothed as ``mode`` says.

    Args:
        start: A point at or near the base point.
        frozen: Which entries the probes must leave where they are, if any.
        steps: The prox's step for each entry. With None, Ψ is left out of the gradients, and only
            keeps the probes feasible.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        start: Point,
        mode: Mode,
        frozen: Tensor | None,
        steps: Tensor | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.mode = mode
        self.frozen = frozen
        self.most_concave: Probe | None = None  # of all the probes so far
        self.dtype = start.x.dtype
        self.steps = steps
        self.space = _in_precision_of(evaluator.space, steps)
        self.uses_prox = steps is not None and not self.space.quadratic
        self.z = widened(start.x, self.space.size)  # the base point is its prox, or is itself
        self.x = self.z
        self.base = start
        if steps is not None and self.uses_prox:
            self.z = self._as_prox_sees(self.z - steps * start.cut.slope)
            self.x = self._feasible(self.z)
            self.base = evaluator.trial(self.x.to(self.dtype), start, mode=mode).point
        self.gradient = self._gradient(self.base, self.z, self.x)

    def dot(self, first: Tensor, second: Tensor) -> float:
        return self.evaluator.numbers(first.dot(second))[0]

    def _without_frozen(self, vector: Tensor) -> Tensor:
        return vector if self.frozen is None else vector.masked_fill(self.frozen, 0.0)

    def _as_prox_sees(self, z: Tensor) -> Tensor:
        """A user's prox gets the parameters' dtype. That rounding must not count as its move."""
        return self.space.join(
            lambda block, part: part if block.trusted else part.to(self.dtype).to(part), z
        )

    def _feasible(self, z: Tensor) -> Tensor:
        if self.steps is None:
            return self.space.start(z.to(self.dtype)).to(z)
        if not self.uses_prox:
            return z
        return self.space.join(self._prox, z, self.steps)

    def _prox(self, block: Block, z: Tensor, steps: Tensor) -> Tensor:
        if not block.trusted:  # a user's function gets the parameters' own dtype, and one step
            return block.prox(z.to(self.dtype), float(steps.amax())).to(z)
        return block.prox(z, steps if block.separable else steps.amax())

    def _gradient(self, point: Point, z: Tensor, x: Tensor) -> Tensor:
        gradient = point.cut.slope.to(z)
        if self.steps is None:
            return gradient
        if self.uses_prox:
            return gradient + (z - x) / self.steps
        pull = self.space.pull(x)
        gradient = self.space.add_ridge(gradient, x)
        return gradient if pull is None else gradient - pull

    def along_face(self, gradient: Tensor) -> Tensor:
        """The part of a gradient that Ψ does not absorb at the base point."""
        gradient = self._without_frozen(gradient)
        if self.steps is None or not self.uses_prox:
            return gradient
        # Written as a correction, so that an entry keeps its gradient if its step is below
        # rounding.
        z = self._as_prox_sees(self.z - self.steps * gradient)
        absorbed = (z - self._feasible(z)) - (self.z - self.x)
        return gradient + absorbed / self.steps

    def probe(self, move: Tensor) -> Probe | None:
        """Call about ``move`` away from the base point. None if the answer is not finite."""
        z = self._as_prox_sees(self.z + self._without_frozen(move))
        x = self._feasible(z)
        point = self.evaluator.trial(x.to(self.dtype), self.base, mode=self.mode).point
        if not point.is_finite or point.terms.faults:
            return None
        true_move = point.x.to(z) - self.base.x.to(z)
        gradient = self._gradient(point, z, x)
        slope, end_slope = self.evaluator.numbers(
            self.gradient.dot(true_move), gradient.dot(true_move)
        )
        change = point.smoothed_F - self.base.smoothed_F + point.psi - self.base.psi
        if math.isnan(change):  # Ψ has no value
            change = (slope + end_slope) / 2
        probe = Probe(point, true_move, gradient, slope, end_slope - slope, change)
        if self.most_concave is None or probe.curvature < self.most_concave.curvature:
            self.most_concave = probe
        return probe

    def height_of(self, y: Point) -> float:
        """How far the objective at y is above the smoothed objective at the base point."""
        height = y.objective - self.base.smoothed_F - self.base.psi
        if not math.isnan(height):
            return height
        # Ψ has no value, so its subgradient at the base point stands in for its change.
        of_psi = self.gradient - self.base.cut.slope
        return y.F - self.base.smoothed_F + self.dot(of_psi, (y.x - self.base.x).to(of_psi))


def _in_precision_of(space: Composite, like: Tensor | None) -> Composite:
    if like is None or like.dtype is torch.float32:
        return space
    blocks = [block.moved(like) if block.trusted else block for block in space.blocks]
    return Composite(blocks, space.size)
