"""Measures the units of a constrained problem, by a few calls around its start.

Along a random move d in n dimensions, a row r of a constraint changes in proportion to the length
of its gradient, which is called its norm:

    mean of (Δr)² = ‖∇r‖² ‖d‖² / n.

A violation over its row's norm is a distance. The objective's slope over that norm is a first guess
at the row's multiplier, and becomes its first penalty weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.arrays import flat_concat
from ...tensors.pseudorandom import scattered
from ..context import Context
from ..notices import Notice
from ..oracle.constraint_rows import ConstraintSample, ConstraintValues
from ..oracle.evaluator import Evaluator
from ..oracle.point import Point
from ..tolerances import IN_NOISE

# A start counts as zero if its length is below the least float to this power, as a prox may leave
# zero that far off. Raising it lets a shorter start set the problem's scale.
ZERO_POWER = 0.4

# The probes from which the norms are estimated. Raising it makes them more exact, at a call each.
PROBES = 6

# The probes that are repeated at each length while a fitting length is being found. Raising it
# makes each resizing more reliable, and dearer.
PILOT_PROBES = 2

# A probe's length, as a share of the distance that x probably has to go. Raising it lets curvature
# count for more in the norms, and rounding for less.
PROBE_SHARE = 1 / 8

# The probes are resized if the distance that they find differs by this factor from the one that
# they assumed. Raising it saves calls, and accepts norms from a less fitting scale.
MISJUDGED = 64

# The most times that the probes' length is changed. Raising it copes with a problem whose scale is
# further from x's length, or from 1.
MOST_RESIZES = 4

# Rows whose norms are within this factor of their constraint's median all get the median, as so few
# probes cannot tell them apart. Raising it gives more rows the same scale.
ALIKE = 3

# An equality counts as curved if its second difference along a probe exceeds this share of its
# change. Raising it lets more curved equalities pass as affine.
CURVED_SHARE = 1e-3

# The test for a curved equality trusts a row's terms to the machine epsilon to this power. Raising
# it detects weaker curvature, and may mistake rounding for it.
CURVED_ROUNDING_POWER = 2 / 3


def measure_units(context: Context, y: Point) -> Point:
    """Set the rows' norms and first penalty weights. ``y`` must come from the last closure call.

    Returns the point y evaluated again, with those weights.
    """
    evaluator = context.evaluator
    rows = evaluator.constraints
    prober = _Prober(evaluator, y)
    probes = prober.probes()
    rows.set_norms(prober.norms(probes))
    if probes and prober.has_curved_equality(probes[0]):
        context.assumptions.give_up_convexity(Notice.CURVED_EQUALITY)
    slope = prober.objective_slope(probes)
    distance = prober.distance_to_go(assumed=prober.size or 1.0, if_unmoved=0.0)
    rows.set_norms(prober.completed_norms(distance))
    rows.set_units(length=distance, slope=slope)
    return evaluator.value(y.x, remember=True)


class _Pair(NamedTuple):
    """Two calls whose difference estimates the rows' norms."""

    first: ConstraintSample
    second: ConstraintSample
    weight: float  # of its squared slopes in the estimate


class _Distances(NamedTuple):
    """How far the start is from the constraints. Distances within rounding count as zero."""

    to_feasible: float
    to_nearest_bound: float  # among those that the start does not lie on; 0 if there is none
    has_unmoved_violation: bool  # some row is violated, and no probe has changed it


class _Prober:
    """The calls around one start, and the estimates that follow from them."""

    def __init__(self, evaluator: Evaluator, y: Point) -> None:
        self.evaluator = evaluator
        self.rows = evaluator.constraints
        self.start = ConstraintSample(y, evaluator.call.constraint_values)
        (length,) = evaluator.lengths(y.x)
        is_zero = length <= torch.finfo(y.x.dtype).tiny ** ZERO_POWER
        self.size = 0.0 if is_zero else length  # of the start

    def probes(self) -> list[ConstraintSample]:
        """Find a fitting length, probe at that length, and return the probes that were finite."""
        distance = self.size or 1.0
        probes = [self._probe(seed, distance) for seed in range(PILOT_PROBES)]
        for _ in range(MOST_RESIZES):
            self.rows.set_norms(self.norms(probes))
            if all(probe.point.is_finite for probe in probes):
                found = self.distance_to_go(distance, if_unmoved=max(distance * MISJUDGED**2, 1.0))
            else:  # the probes left the closure's domain
                found = distance / MISJUDGED**2
            if distance / MISJUDGED < found < distance * MISJUDGED:
                break
            distance = found
            probes = [self._probe(seed, distance) for seed in range(PILOT_PROBES)]
        probes += [self._probe(seed, distance) for seed in range(PILOT_PROBES, PROBES)]
        return [probe for probe in probes if probe.point.is_finite]

    def _probe(self, seed: int, distance: float) -> ConstraintSample:
        """A call in a pseudorandom direction from the start, at a share of the ``distance``."""
        space = self.evaluator.space
        x = self.start.point.x
        move = scattered(x, seed) * (PROBE_SHARE * distance / math.sqrt(space.size))
        return self._sample(space.start(x + move))

    def _sample(self, x: Tensor) -> ConstraintSample:
        point = self.evaluator.value(x)
        return ConstraintSample(point, self.evaluator.call.constraint_values)

    def norms(self, probes: list[ConstraintSample]) -> dict[int, Tensor]:
        """The norms of each constraint's rows; NaN for a constraint of which no row has changed."""
        pairs = self._pairs(probes)
        moves = [pair.first.point.x - pair.second.point.x for pair in pairs]
        distances = self.evaluator.lengths(*moves) if moves else []
        norms = {}
        for index in self.start.constraints:
            squares = self._squared_norms(index, pairs, distances)
            norm = squares.sqrt().masked_fill(squares == 0, math.nan)
            median = norm.nanmedian()
            stands_out = (norm > ALIKE * median) | (ALIKE * norm < median)
            norms[index] = norm.where(stands_out, median)
        return norms

    def _pairs(self, probes: list[ConstraintSample]) -> list[_Pair]:
        """Each probe with the start, and with the probe before it.

        Between two probes a row's curvature cancels, so those pairs measure its gradient. Their
        weights add up to the n of the module's formula. The weights of the pairs with the start add
        up to only 1. They show the curvature of a row that has no gradient there.
        """
        count = len(probes)
        pairs = [_Pair(self.start, probe, 1 / count) for probe in probes]
        if count > 1:
            weight = self.evaluator.space.size / count
            pairs += [_Pair(probes[k - 1], probes[k], weight) for k in range(count)]
        return pairs

    def _squared_norms(self, index: int, pairs: list[_Pair], distances: list[float]) -> Tensor:
        """The weighted sum of one constraint's squared slopes. A change within rounding is zero."""
        squares = torch.zeros_like(self.start.constraints[index].excess)
        rounding = IN_NOISE * self.evaluator.oracle.precision * self._magnitude(index)
        for pair, distance in zip(pairs, distances, strict=True):
            first = pair.first.constraints.get(index)
            second = pair.second.constraints.get(index)
            if not (distance and first and second):
                continue
            if first.excess.shape == second.excess.shape == squares.shape:
                change = (first.excess - second.excess).nan_to_num(0.0, posinf=0.0, neginf=0.0)
                slope = change.where(change.abs() > rounding, 0.0) / distance
                squares += slope.square() * pair.weight
        return squares

    def completed_norms(self, distance: float) -> dict[int, Tensor]:
        """The norms in force, with a guess for any constraint that is constant on Ψ's domain."""
        norms = {}
        for index in self.start.constraints:
            guess = self._magnitude(index).nan_to_num(posinf=0.0).mean() / distance
            norm = self.rows.norms[index]
            norms[index] = norm.where(~norm.isnan(), guess.where(guess > 0, 1.0))
        return norms

    def _magnitude(self, index: int) -> Tensor:
        """The size of the terms of each row at the start: its excess, and its bound."""
        excess = self.start.constraints[index].excess
        bound = torch.as_tensor(self.rows.bounds.get(index, 0.0)).detach()
        if bound.ndim:
            bound = bound.to(excess)
        return excess.abs() + bound.abs()

    def objective_slope(self, probes: list[ConstraintSample]) -> float:
        """The objective's largest slope, at the start or on the way to a probe; 1 if it is flat."""
        y = self.start.point
        moves = [probe.point.x - y.x for probe in probes]
        distances = self.evaluator.lengths(*moves) if moves else []
        slopes = [
            abs(probe.point.reported - y.reported) / distance
            for probe, distance in zip(probes, distances, strict=True)
            if distance
        ]
        return max([y.gradient_norm, *slopes]) or 1.0

    def distance_to_go(self, assumed: float, if_unmoved: float) -> float:
        """How far x probably has to move, by the norms in force.

        That is the distance to the feasible set, but at least the start's size. If both are zero it
        is the distance to the nearest bound, and failing that the ``assumed`` one. A violated row
        that no probe has changed may have lost its change to rounding. If there is no other
        violation, the distance is then at least ``if_unmoved``.
        """
        distances = self._start_distances(assumed)
        to_feasible = distances.to_feasible
        if distances.has_unmoved_violation and not to_feasible:
            to_feasible = if_unmoved
        return max(self.size, to_feasible) or distances.to_nearest_bound or assumed

    def _start_distances(self, assumed: float) -> _Distances:
        """How far the start is from the constraints, by the norms in force, on the worst rank."""
        oracle = self.evaluator.oracle
        norms = self.rows.norms
        start = self.start.constraints
        to_meet = flat_concat([each.violations / norms[index] for index, each in start.items()])
        to_bound = flat_concat([each.excess.abs() / norms[index] for index, each in start.items()])
        is_violated = flat_concat([each.violations for each in start.values()]) > 0
        # A bound that should be zero is often left at the rounding of the others.
        furthest_bound = to_bound.nan_to_num(0.0).amax().clamp_max(assumed)
        rounding = math.sqrt(oracle.precision) * furthest_bound
        own_to_feasible = to_meet.where(to_meet > rounding, 0.0).norm()
        resolved = to_bound.where(to_bound > rounding, math.inf)
        own_to_nearest = resolved.amin().nan_to_num(0.0, posinf=0.0)
        # A norm is NaN if no probe changed its row. The ranks exchange this flag as a number.
        own_has_unmoved = (to_meet.isnan() & is_violated).any().to(to_bound)
        largest = oracle.largest(torch.stack([own_to_feasible, own_to_nearest, own_has_unmoved]))
        to_feasible, to_nearest, has_unmoved = self.evaluator.numbers(largest)
        return _Distances(to_feasible, to_nearest, has_unmoved_violation=bool(has_unmoved))

    def has_curved_equality(self, probe: ConstraintSample) -> bool:
        """Whether an equality's value halfway to the probe is off the mean of those at the ends."""
        oracle = self.evaluator.oracle
        indices = [index for index, values in self.start.constraints.items() if values.equality]
        if not indices:
            return False
        halfway = self._sample(self.start.point.x.lerp(probe.point.x, 0.5))
        if not halfway.point.is_finite:
            return False
        (probe_length,) = self.evaluator.lengths(probe.point.x)
        norms = flat_concat([self.rows.norms[index] for index in indices])
        first = _excess_of(indices, self.start.constraints, default=norms)
        middle = _excess_of(indices, halfway.constraints, default=norms)
        last = _excess_of(indices, probe.constraints, default=norms)
        if not first.shape == middle.shape == last.shape:
            return False
        rounding = oracle.precision**CURVED_ROUNDING_POWER * (first.abs() + norms * probe_length)
        allowed = CURVED_SHARE * (first - last).abs() + rounding
        is_curved = ((first + last - 2 * middle).abs() > allowed).any()
        (on_any_rank,) = self.evaluator.numbers(oracle.largest(is_curved.to(first)))
        return bool(on_any_rank)


def _excess_of(
    indices: list[int], constraints: dict[int, ConstraintValues], default: Tensor
) -> Tensor:
    """The excess of these constraints in one call, or ``default`` if that call named none."""
    if not constraints:
        return default
    return flat_concat([constraints[index].excess for index in indices])
