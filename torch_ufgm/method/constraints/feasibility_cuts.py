"""Feasibility cuts: linear inequalities that every feasible point satisfies.

Let r(x) be the constraints' values less their bounds. For multipliers α, nonnegative on the
inequalities, ⟨α, r(x)⟩ is convex and at most zero on the feasible set. So its tangent at any z is:

    ⟨α, r(z)⟩ + ⟨∇⟨α, r⟩(z), x − z⟩ ≤ 0   for every feasible x.

That gradient is the difference between two closure calls at z, one with the multipliers α and one
with none. The domain of Ψ gives further cuts, through its projection.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...prox.block import Block
from ...tensors.arrays import flat_concat
from ..oracle.constraint_rows import ConstraintSample
from ..oracle.evaluator import Evaluator
from ..tolerances import IN_NOISE, ROUNDINGS


class FeasibilityCut(NamedTuple):
    """Every feasible x has ``height + ⟨slope, x − y⟩ ≤ slope_error · ‖x − y‖``."""

    slope: Tensor
    height: float
    slope_error: float  # the length of the slope's rounding
    alpha: Tensor | None = None  # if the cut is a tangent of ⟨α, r⟩


class FeasibilityOracle:
    """Makes and checks feasibility cuts, all of which give their height at the one point y."""

    def __init__(self, evaluator: Evaluator, y: Tensor) -> None:
        self.evaluator = evaluator
        self.rows = evaluator.constraints
        self.y = y
        self.precision = evaluator.oracle.precision

    def sample(self, x: Tensor) -> ConstraintSample:
        """A call at x whose gradient is the objective's alone. The constraints come in order."""
        with self.evaluator.call.forcing({}):
            point = self.evaluator.value(x)
        return ConstraintSample(point, dict(sorted(self.evaluator.call.constraint_values.items())))

    def tangent(self, sample: ConstraintSample, alpha: Tensor) -> FeasibilityCut | None:
        """The tangent of ⟨α, r⟩ at the sample's point, from one more call there.

        Returns None if ⟨α, r⟩ is not positive there, or if the call is not finite.
        """
        x = sample.point.x
        norms = flat_concat(
            [self.rows.norm(index, values.excess) for index, values in sample.constraints.items()]
        )
        # By the triangle inequality, ``size`` is about the most that ‖∇⟨α, r⟩‖ can be.
        size, value = self._over_rows(alpha.abs().dot(norms), alpha.dot(_excess(sample)))
        if not (size > 0 and value > 0):
            return None
        slope = self._gradient(sample, alpha, size)
        if slope is None:
            return None
        (rise_to_y,) = self.evaluator.numbers(slope.dot(self.y - x))
        slope_length, x_length, distance = self.evaluator.lengths(slope, x, self.y - x)
        divisor = max(slope_length, 1.0)  # so that no cut has a slope longer than 1
        slope_error = ROUNDINGS * self.precision
        height = (value / size + rise_to_y) / divisor - slope_error * (x_length + distance)
        return FeasibilityCut(slope / divisor, height, slope_error, alpha / (size * divisor))

    def _gradient(self, sample: ConstraintSample, alpha: Tensor, size: float) -> Tensor | None:
        """The gradient of ⟨α, r⟩ / ``size`` at the sample's point; None if it is not finite."""
        # The multipliers are scaled up, so that the rounding of the objective's gradient is minor.
        scale = max(sample.point.gradient_norm, self.rows.slope)
        multipliers = self.rows.split(alpha * (scale / size))
        with self.evaluator.call.forcing(dict(enumerate(multipliers))):
            point = self.evaluator.value(sample.point.x)
        if not point.is_finite:
            return None
        return (point.cut.slope - sample.point.cut.slope) / scale

    def domain_cuts(self, z: Tensor) -> list[FeasibilityCut]:
        """The cut through z's projection onto Ψ's domain, if z is clearly outside that."""
        projection = self.evaluator.space.join(Block.nearest, z)
        normal = z - projection
        (rise_to_y,) = self.evaluator.numbers(normal.dot(self.y - projection))
        normal_length, z_length, distance = self.evaluator.lengths(normal, z, self.y - projection)
        rounding = ROUNDINGS * self.precision * z_length
        if not normal_length > IN_NOISE * rounding:
            return []
        slope_error = rounding / normal_length
        height = rise_to_y / normal_length - rounding - slope_error * distance
        return [FeasibilityCut(normal / normal_length, height, slope_error)]

    def contradicts(self, sample: ConstraintSample, cuts: list[FeasibilityCut]) -> bool:
        """Whether some ⟨α, r⟩ is below its tangent at the sample, which shows it is not convex."""
        tangents = [(cut, cut.alpha) for cut in cuts if cut.alpha is not None]
        if not tangents:
            return False
        x = sample.point.x
        move = x - self.y
        excess = _excess(sample)
        values = self._over_rows(*(_dot_or_nan(alpha, excess) for _, alpha in tangents))
        rises = self.evaluator.numbers(*(cut.slope.dot(move) for cut, _ in tangents))
        rounding = IN_NOISE * self.precision * sum(self.evaluator.lengths(x, move))
        return any(
            value < cut.height + rise - rounding
            for (cut, _), value, rise in zip(tangents, values, rises, strict=True)
        )

    def _over_rows(self, *sums: Tensor) -> list[float]:
        """Read sums over this rank's rows, weighted as they are in the closure's gradient."""
        weight = self.evaluator.call.factor / self.evaluator.oracle.shards
        return self.evaluator.numbers(*(each * weight for each in sums))


def _excess(sample: ConstraintSample) -> Tensor:
    """The vector r at the sample's point."""
    return flat_concat([values.excess for values in sample.constraints.values()])


def _dot_or_nan(alpha: Tensor, excess: Tensor) -> Tensor:
    """⟨α, r⟩, or NaN if the rows have changed, as they can under a mask."""
    return alpha.dot(excess) if len(alpha) == len(excess) else excess.new_full((), math.nan)
