"""A ball around a point in which no point meets the constraints.

Multipliers α give a function ⟨α, r(x)⟩ that is at most zero on the feasible set. So is its tangent,
a feasibility cut. The search goes to the point nearest to y that all cuts allow, and cuts again
there. If the constraints conflict, that point runs off.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...prox.block import Block
from ...tensors.arrays import flat_concat, on_device
from ...tensors.precision import widest
from ...tensors.pseudorandom import scattered
from ..oracle.constraint_rows import ConstraintValues
from ..oracle.evaluator import Evaluator
from ..oracle.point import Point
from ..tolerances import IN_NOISE, ROUNDINGS

KEPT = 16  # cuts. Older ones live on in a mix
GROUPS = 4  # of constraints, with a cut each, so that a steep one cannot hide the others


class Halfspace(NamedTuple):
    """No feasible x has ``height + ⟨slope, x − y⟩ > blur · ‖x − y‖``."""

    slope: Tensor
    height: float
    blur: float  # the slope's rounding
    alpha: Tensor | None = None  # if the cut is a tangent of ⟨α, r⟩


class Separation:
    def __init__(self, evaluator: Evaluator, y: Tensor, size: float) -> None:
        self.evaluator, self.space, self.rows = evaluator, evaluator.space, evaluator.constraints
        self.y, self.size, self.precision = y, size, evaluator.oracle.precision
        self.cuts: list[Halfspace] = []

    def reaches(self, far: float, duals: Tensor | None, calls: int) -> bool:
        """Whether about so many calls clear the radius ``far``. ``duals`` may be a good α."""
        evaluator, x, radius, end = self.evaluator, self.y, 0.0, self.evaluator.calls + calls
        while evaluator.calls < end:
            alone, seen = self._call(x, {})
            if math.inf == alone.F or not alone.terms.distance or self._contradicted(x, seen):
                return False
            for alpha in self._multipliers(seen, duals if x is self.y else None):
                if cut := self._tangent(alone, seen, alpha):
                    self.cuts += [cut, *self._of_the_domain(x.add(cut.slope, alpha=-far))]
            if not self.cuts:
                return False
            mix, radius = self._best_mix(radius or alone.terms.distance)
            if radius > far:
                return self._survives_a_look_around()
            z = self.y.add(mix.slope, alpha=-(radius**2) / mix.height) if radius else self.y
            self.cuts = [mix, *self.cuts[-KEPT:], *self._of_the_domain(z)]
            x = self.space.start(z)
        return False

    def _call(
        self, x: Tensor, alpha: dict[int, Tensor]
    ) -> tuple[Point, dict[int, ConstraintValues]]:
        with self.evaluator.call.forcing(alpha):
            return self.evaluator.value(x), dict(
                sorted(self.evaluator.call.constraint_values.items())
            )

    def _multipliers(
        self, seen: dict[int, ConstraintValues], duals: Tensor | None
    ) -> Iterator[Tensor]:
        """The run's own; and for each group, the gradient of its rows' squared distances."""
        pulls = {
            index: (each.excess if each.equality else each.violations)
            / self.rows.norm(index, each.excess).square()
            for index, each in seen.items()
        }
        if duals is not None and len(duals) == sum(pull.numel() for pull in pulls.values()):
            yield duals
        for group in range(min(GROUPS, len(pulls))):
            yield flat_concat([pull * (index % GROUPS == group) for index, pull in pulls.items()])

    def _sums(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """Products over the rows, weighted as the closure's gradient is."""
        weight = self.evaluator.call.factor / self.evaluator.oracle.shards
        return self.evaluator.numbers(*(a.dot(b) * weight for a, b in pairs))

    def _tangent(
        self, alone: Point, seen: dict[int, ConstraintValues], alpha: Tensor
    ) -> Halfspace | None:
        """From a call with α, less the objective's own gradient."""
        evaluator, x = self.evaluator, alone.x
        excess = flat_concat([each.excess for each in seen.values()])
        norms = flat_concat([self.rows.norm(index, each.excess) for index, each in seen.items()])
        size, height = self._sums((alpha.abs(), norms), (alpha, excess))
        if not (size > 0 and height > 0):
            return None
        strength = max(
            alone.gradient_norm, self.rows.slope
        )  # the objective's rounding must not matter
        parts = self.rows.split(alpha * (strength / size))
        if math.inf == (point := self._call(x, dict(enumerate(parts)))[0]).F:
            return None
        slope = (point.cut.slope - alone.cut.slope) / strength
        (along,), lengths = evaluator.numbers(slope.dot(self.y - x)), (slope, x, self.y - x)
        gradient_norm, length, apart = evaluator.lengths(*lengths)
        unit = max(gradient_norm, 1.0)
        blur = ROUNDINGS * self.precision
        height = (height / size + along) / unit - blur * (length + apart)
        return Halfspace(slope / unit, height, blur, alpha / (size * unit))

    def _of_the_domain(self, z: Tensor) -> list[Halfspace]:
        """The hooks' domain lies behind the plane through z's projection, if z is outside."""
        normal = z - (p := self.space.join(Block.nearest, z))
        (along,) = self.evaluator.numbers(normal.dot(self.y - p))
        outside, length, apart = self.evaluator.lengths(normal, z, self.y - p)
        if not outside > IN_NOISE * (rounding := ROUNDINGS * self.precision * length):
            return []
        blur = rounding / outside
        return [Halfspace(normal / outside, along / outside - rounding - blur * apart, blur)]

    def _best_mix(self, guess: float) -> tuple[Halfspace, float]:
        """The mix of the cuts that clears the largest radius; and that, which ``guess`` is near."""
        slopes = torch.stack([cut.slope for cut in self.cuts]).to(widest(self.y))
        heights, blurs = np.array([(cut.height, cut.blur) for cut in self.cuts]).T
        # The slopes cancel to more digits than their Gram matrix would keep.
        R, _ = self.evaluator.oracle.gather(torch.linalg.qr(slopes.T, mode="r").R.T)
        w = least_distance(np.vstack([R.T, np.diag(blurs), heights / guess]))
        w /= w.sum() or 1.0
        slope = slopes.T.mv(on_device(w, slopes)).to(self.y)
        mix = Halfspace(slope, float(w @ heights), float(w @ blurs))
        if not mix.height > 0:
            return mix, 0.0
        return mix, mix.height / (self.evaluator.lengths(slope)[0] + mix.blur)

    def _contradicted(self, x: Tensor, seen: dict[int, ConstraintValues]) -> bool:
        """Whether ⟨α, r(x)⟩ is below its tangent, as it is for a constraint that is not convex."""
        if not (cuts := [cut for cut in self.cuts if cut.alpha is not None]):
            return False
        excess, move = flat_concat([each.excess for each in seen.values()]), x - self.y
        # Under a mask the rows may be other ones, and then there is nothing to compare.
        unknown = (excess.new_full((1,), math.nan),) * 2
        pairs = ((cut.alpha, excess) for cut in cuts if cut.alpha is not None)
        values = self._sums(*(pair if len(pair[0]) == len(excess) else unknown for pair in pairs))
        rises = self.evaluator.numbers(*(cut.slope.dot(move) for cut in cuts))
        rounding = IN_NOISE * self.precision * sum(self.evaluator.lengths(x, move))
        return any(
            value < cut.height + rise - rounding
            for cut, value, rise in zip(cuts, values, rises, strict=True)
        )

    def _survives_a_look_around(self) -> bool:
        """The cuts may all come from one point, where no curvature has shown."""
        move = scattered(self.y, 0) * (self.size / math.sqrt(self.space.size))
        points = (self.space.start(self.y.add(move, alpha=way)) for way in (1, -1))
        return not any(self._contradicted(x, self._call(x, {})[1]) for x in points)


def least_distance(E: np.ndarray) -> np.ndarray:
    """Weights w ≥ 0 that bring ``E w`` nearest to the last unit vector: Lawson and Hanson's way."""
    goal, w = np.eye(len(E))[-1], np.zeros(E.shape[1])
    for _ in range(3 * len(w)):
        gains = np.where(w > 0, 0.0, E.T @ (goal - E @ w))
        if not gains.max() > 0:
            break
        used = w > 0
        used[gains.argmax()] = True
        while True:
            free = np.zeros_like(w)
            free[used] = np.linalg.lstsq(E[:, used], goal, rcond=0)[0]
            if not len(falling := (free < 0).nonzero()[0]):
                break
            room = w[falling] / (w - free)[falling]
            w = np.maximum(w + room.min() * (free - w), 0.0)
            used[falling[room.argmin()]] = False
        w = free
    return w
