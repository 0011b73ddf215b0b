"""The minimum of ℓ + Ψ for one cut ℓ, lowered by the rounding of its terms.

Over the whole space, it is the value at the point that Ψ's ``argmin`` gives for the cut's slope.
Over a ball with centre c and radius R, it follows from the subgradient inequality: if r is a
subgradient of ℓ + Ψ at any point p, then

    min over the ball of (ℓ + Ψ) ≥ ℓ(p) + Ψ(p) + ⟨r, c − p⟩ − R‖r‖.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut
from ..tolerances import ROUNDINGS


class Ball(NamedTuple):
    """A ball that holds a minimiser, according to the user."""

    center: Tensor
    radius: float


class CutMinimiser:
    """Turns a cut into a lower bound on the optimal value."""

    def __init__(self, evaluator: Evaluator, like: Tensor) -> None:
        self.evaluator = evaluator
        self.space = evaluator.space
        self.rounding = ROUNDINGS * torch.finfo(like.dtype).eps  # of a term, relative to its size

    def everywhere(self, cut: Cut) -> float:
        """The minimum of ℓ + Ψ, or -inf. The cut must have no slope on Ψ's free entries."""
        minimiser = self.space.argmin(cut.slope)
        return self._value(cut, self._read_terms(cut, minimiser))

    def on_ball(self, cut: Cut, y: Tensor, step: float, ball: Ball) -> float:
        """A lower bound on ℓ + Ψ over the ball. A prox-gradient ``step`` from y gives p and r."""
        z = y.add(cut.slope, alpha=-step)
        p = self.space.prox(z, step)
        normal = (z - p) / step  # a subgradient of Ψ at p
        r = cut.slope + normal
        numbers = self._read_terms(
            cut,
            p,
            rise_to_center=r.dot(ball.center - p),
            squared_r=r.dot(r),
            squared_normal=normal.dot(normal),
            squared_z=z.dot(z),
        )
        rise_to_center = numbers["rise_to_center"]
        fall_to_boundary = ball.radius * math.sqrt(numbers["squared_r"])

        # The prox is exact only for a neighbour of z, which moves both p and the normal.
        z_error = self.rounding * math.sqrt(numbers["squared_z"])
        prox_error = z_error * math.sqrt(numbers["squared_normal"])
        if not all(block.is_zero for block in self.space.blocks):
            prox_error += z_error / step * ball.radius
        sum_error = self.rounding * (abs(rise_to_center) + fall_to_boundary)
        at_p = self._value(cut, numbers)
        return at_p + rise_to_center - fall_to_boundary - prox_error - sum_error

    def _read_terms(self, cut: Cut, x: Tensor, **others: Tensor) -> dict[str, float]:
        """The terms of ℓ + Ψ at x, and the ``others``, fetched by name in one wait."""
        products = cut.slope * x
        wanted = {
            "slope_dot_x": products.sum(),
            "size_of_products": products.abs().sum(),
            "psi": self.space.value(x.nan_to_num(0.0, 0.0, 0.0)),
            **others,
        }
        return dict(zip(wanted, self.evaluator.numbers(*wanted.values()), strict=True))

    def _value(self, cut: Cut, terms: dict[str, float]) -> float:
        """ℓ + Ψ from its terms at a point, less rounding; -inf if that point was not finite."""
        rounding = self.rounding * (terms["size_of_products"] + abs(terms["psi"]))
        value = cut.offset + terms["slope_dot_x"] + terms["psi"] - cut.error - rounding
        return value if math.isfinite(value) else -math.inf
