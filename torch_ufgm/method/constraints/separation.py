"""Proves that no point within some radius of y meets the constraints.

A feasibility cut says that ``height + ⟨slope, x − y⟩ ≤ 0`` for every feasible x. So does any mix of
such cuts, and no feasible point is nearer to y than

    radius = height / ‖slope‖.

This is a cutting-plane method. It goes to the point nearest to y that all cuts allow, and cuts
again there. If the constraints conflict, the radius grows without bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import flat_concat, on_device
from ...tensors.precision import widest
from ...tensors.pseudorandom import scattered
from ..oracle.constraint_rows import ConstraintSample
from ..oracle.evaluator import Evaluator
from .feasibility_cuts import FeasibilityCut, FeasibilityOracle
from .least_distance import least_distance

# The newest cuts that are kept, beside one mix of all earlier ones. Raising it takes fewer calls,
# and holds more vectors as long as x.
KEPT_CUTS = 16

# The constraints are split into this many groups, with a cut for each, so that a steep one cannot
# hide the others. Raising it gives more cuts at each point, at one call for each.
GROUPS = 4


class _Mix(NamedTuple):
    """A mix of feasibility cuts, and the radius around y that it shows to be infeasible."""

    cut: FeasibilityCut
    radius: float


class Separation:
    """One search around the point y, in a problem whose points are about ``size`` long."""

    def __init__(self, evaluator: Evaluator, y: Tensor, size: float) -> None:
        self.evaluator = evaluator
        self.space = evaluator.space
        self.oracle = FeasibilityOracle(evaluator, y)
        self.y = y
        self.size = size
        self.cuts: list[FeasibilityCut] = []  # each gives its height at y

    def reaches(self, wanted_radius: float, duals: Tensor | None, calls: int) -> bool:
        """Whether about so many ``calls`` show that no point within that radius is feasible.

        ``duals`` are the run's multipliers at y, which may give a good first cut.
        """
        last_call = self.evaluator.calls + calls
        x = self.y
        radius = 0.0
        while self.evaluator.calls < last_call:
            sample = self.oracle.sample(x)
            distance = sample.point.terms.distance
            is_infeasible = sample.point.is_finite and distance != 0
            if not is_infeasible or self.oracle.contradicts(sample, self.cuts):
                return False
            self._add_cuts(sample, duals if x is self.y else None, wanted_radius)
            if not self.cuts:
                return False
            mix = self._best_mix(expected_radius=radius or distance)
            radius = mix.radius
            if radius > wanted_radius:
                return self._cuts_hold_nearby()
            nearest = self._nearest_allowed(mix)
            self.cuts = [mix.cut, *self.cuts[-KEPT_CUTS:], *self.oracle.domain_cuts(nearest)]
            x = self.space.start(nearest)
        return False

    def _add_cuts(self, sample: ConstraintSample, duals: Tensor | None, reach: float) -> None:
        """Add tangents at the sample, and the domain's cut at ``reach`` down each one's slope."""
        for alpha in self._multipliers(sample, duals):
            cut = self.oracle.tangent(sample, alpha)
            if cut:
                downhill = sample.point.x.add(cut.slope, alpha=-reach)
                self.cuts += [cut, *self.oracle.domain_cuts(downhill)]

    def _multipliers(self, sample: ConstraintSample, duals: Tensor | None) -> list[Tensor]:
        """The ``duals``, and for each group the α of the sum of its rows' squared distances."""
        alphas = {}
        for index, values in sample.constraints.items():
            signed_violations = values.excess if values.equality else values.violations
            norm = self.evaluator.constraints.norm(index, values.excess)
            alphas[index] = signed_violations / norm.square()
        candidates = []
        if duals is not None and len(duals) == sum(alpha.numel() for alpha in alphas.values()):
            candidates.append(duals)
        for group in range(min(GROUPS, len(alphas))):
            parts = [
                alpha if index % GROUPS == group else 0 * alpha for index, alpha in alphas.items()
            ]
            candidates.append(flat_concat(parts))
        return candidates

    def _best_mix(self, expected_radius: float) -> _Mix:
        """The mix of the cuts with the largest radius. ``expected_radius`` scales the solve.

        Its weights are the multipliers of the least-distance problem: the shortest move from y that
        satisfies all cuts. Each slope's error counts as one more coordinate of that slope.
        """
        slopes = torch.stack([cut.slope for cut in self.cuts]).to(widest(self.y))
        heights, errors = np.array([(cut.height, cut.slope_error) for cut in self.cuts]).T
        # The slopes cancel to more digits than their Gram matrix would keep, so QR reduces them.
        own_factor = torch.linalg.qr(slopes.T, mode="r").R.T
        factor, _ = self.evaluator.oracle.gather(own_factor)  # those of all shards, side by side
        weights = least_distance(np.vstack([factor.T, np.diag(errors), heights / expected_radius]))
        weights /= weights.sum() or 1.0
        slope = slopes.T.mv(on_device(weights, slopes)).to(self.y)
        cut = FeasibilityCut(slope, float(weights @ heights), float(weights @ errors))
        if not cut.height > 0:
            return _Mix(cut, radius=0.0)
        (slope_length,) = self.evaluator.lengths(slope)
        return _Mix(cut, radius=cut.height / (slope_length + cut.slope_error))

    def _nearest_allowed(self, mix: _Mix) -> Tensor:
        """The point nearest to y that satisfies the mix."""
        if not mix.radius:
            return self.y
        return self.y.add(mix.cut.slope, alpha=-(mix.radius**2) / mix.cut.height)

    def _cuts_hold_nearby(self) -> bool:
        """Check the cuts on either side of y. If all come from one point, none has been checked."""
        move = scattered(self.y, 0) * (self.size / math.sqrt(self.space.size))
        for sign in (1, -1):
            sample = self.oracle.sample(self.space.start(self.y.add(move, alpha=sign)))
            if self.oracle.contradicts(sample, self.cuts):
                return False
        return True
