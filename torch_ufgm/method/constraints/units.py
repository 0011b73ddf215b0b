"""The units of a constrained problem, measured by a few calls around its start.

Along a random move, a row changes in proportion to the length of its gradient. That turns its
violation into a distance, and the objective's change over such a distance into a multiplier.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...tensors.arrays import flat_concat
from ...tensors.pseudorandom import scattered
from ..context import Context
from ..notices import Notice
from ..oracle.constraint_rows import ConstraintValues
from ..oracle.point import Point
from ..tolerances import IN_NOISE

AS_GOOD_AS_ZERO = 0.4  # a power of the least float. A prox of zero may be left that far off it
PROBES = 6
GLANCE = 1 / 8  # of the distance to go: the probes' length
RESIZES = 4  # of that length, while it is off by more than
MISJUDGED = 64  # this factor
ALIKE = 3  # so few probes cannot tell apart rows within this factor of their constraint's median
CURVED = 1e-3  # an affine row changes by the same amount in opposite ways, to this share


def measure_units(context: Context, y: Point) -> Point:
    """Set the rows' scales and first penalty weights. Returns the first call y, repeated."""
    evaluator, space = context.evaluator, context.evaluator.space
    rows = evaluator.constraints
    x, start = y.x, evaluator.call.constraint_values
    (size,) = evaluator.lengths(x)
    size *= size > torch.finfo(x.dtype).tiny ** AS_GOOD_AS_ZERO
    length = size or 1.0

    def probe(seed: int, way: float = 1.0) -> tuple[Point, dict[int, ConstraintValues]]:
        move = scattered(x, seed) * (way * GLANCE * length / math.sqrt(space.size))
        return evaluator.value(space.start(x + move)), evaluator.call.constraint_values

    probes = [probe(0), probe(1)]
    for _ in range(RESIZES):
        rows.set_norms(_norms(context, y, start, probes))
        finite = all(math.inf > point.F for point, _ in probes)
        wanted = (
            _distance_to_go(context, start, size, length, max(length * MISJUDGED**2, 1.0))
            if finite
            else length / MISJUDGED**2
        )
        if length / MISJUDGED < wanted < length * MISJUDGED:
            break
        length = wanted
        probes = [probe(0), probe(1)]
    probes += [probe(seed) for seed in range(2, PROBES)]
    probes = [each for each in probes if math.inf > each[0].F]
    rows.set_norms(_norms(context, y, start, probes))
    if probes and _curved(context, y, start, probes[0]):
        context.assumptions.give_up_convexity(Notice.CURVED_EQUALITY)
    moved = evaluator.lengths(x, *(point.x - x for point, _ in probes))[1:]
    changes = [
        abs(point.reported - y.reported) / distance
        for (point, _), distance in zip(probes, moved, strict=True)
        if distance
    ]
    distance = _distance_to_go(context, start, size, size or 1.0, 0.0)
    rows.set_norms(_completed_norms(context, start, distance))
    rows.set_units(length=distance, slope=max([y.gradient_norm, *changes]) or 1.0)
    return evaluator.value(x, remember=True)


def _norms(
    context: Context,
    y: Point,
    start: dict[int, ConstraintValues],
    probes: list[tuple[Point, dict[int, ConstraintValues]]],
) -> dict[int, Tensor]:
    """NaN for a constraint of which no row has changed."""
    evaluator, count = context.evaluator, len(probes)
    # Between two probes a row's curvature cancels. From the start, it shows where no slope does.
    pairs = [((y, start), probe, 1.0) for probe in probes]
    pairs += [(probes[k - 1], probes[k], evaluator.space.size) for k in range(count) if count > 1]
    apart = evaluator.lengths(*(a[0].x - b[0].x for a, b, _ in pairs)) if pairs else []
    norms = {}
    for index, seen in start.items():
        squares = torch.zeros_like(seen.excess)
        rounding = IN_NOISE * evaluator.oracle.precision * _magnitude(context, index, seen)
        for ((_, a), (_, b), weight), distance in zip(pairs, apart, strict=True):
            if distance and all(
                index in c and c[index].excess.shape == squares.shape for c in (a, b)
            ):
                change = (a[index].excess - b[index].excess).nan_to_num(0.0, 0.0, 0.0)
                slope = change.where(change.abs() > rounding, 0.0) / distance
                squares += slope.square() * (weight / count)
        norm = squares.sqrt().masked_fill(squares == 0, math.nan)
        median = norm.nanmedian()
        norms[index] = norm.where((norm > ALIKE * median) | (ALIKE * norm < median), median)
    return norms


def _completed_norms(
    context: Context, start: dict[int, ConstraintValues], length: float
) -> dict[int, Tensor]:
    """The norms, with a guess for any constraint that is constant on the hooks' domain."""
    norms = {}
    for index, values in start.items():
        guess = _magnitude(context, index, values).nan_to_num(posinf=0.0).mean() / length
        norm = context.evaluator.constraints.norms[index]
        norms[index] = norm.where(~norm.isnan(), guess.where(guess > 0, 1.0))
    return norms


def _magnitude(context: Context, index: int, seen: ConstraintValues) -> Tensor:
    bound = torch.as_tensor(context.evaluator.constraints.bounds.get(index, 0.0)).detach()
    return seen.excess.abs() + (bound.to(seen.excess) if bound.ndim else bound).abs()


def _distance_to_go(
    context: Context, start: dict[int, ConstraintValues], size: float, length: float, further: float
) -> float:
    """To the feasible set, but at least x's own ``size``. Failing both, to the nearest bound."""
    evaluator, norms = context.evaluator, context.evaluator.constraints.norms
    violations = flat_concat([seen.violations / norms[index] for index, seen in start.items()])
    room = flat_concat([seen.excess.abs() / norms[index] for index, seen in start.items()])
    violated = flat_concat([seen.violations for seen in start.values()]) > 0
    unmoved = (violations.isnan() & violated).any().to(room)
    # A bound that should be zero is often left at the rounding of the others.
    blur = math.sqrt(evaluator.oracle.precision) * room.nan_to_num(0.0).amax().clamp_max(length)
    nearest = room.where(room > blur, math.inf).amin().nan_to_num(0, 0)
    numbers = torch.stack([violations.where(violations > blur, 0.0).norm(), nearest, unmoved])
    far, near, lost = evaluator.numbers(evaluator.oracle.largest(numbers))
    # A violated row that did not change may have lost its change to rounding: look `further`.
    return max(size, far, further if lost and not far else 0.0) or near or length


def _curved(
    context: Context,
    y: Point,
    start: dict[int, ConstraintValues],
    probe: tuple[Point, dict[int, ConstraintValues]],
) -> bool:
    """Whether an equality's value halfway to the probe is off the mean of those at the ends."""
    evaluator, (point, end) = context.evaluator, probe
    if not (indices := [index for index, seen in start.items() if seen.equality]):
        return False
    if math.inf == evaluator.value(y.x.lerp(point.x, 0.5)).F:
        return False
    rows, (size,) = evaluator.constraints, evaluator.lengths(point.x)
    a, b, c, norm = (
        flat_concat([each[index].excess if each else rows.norms[index] for index in indices])
        for each in (start, evaluator.call.constraint_values, end, None)
    )
    if not a.shape == b.shape == c.shape:
        return False
    rounding = evaluator.oracle.precision ** (2 / 3) * (a.abs() + norm * size)
    bent = ((a + c - 2 * b).abs() > CURVED * (a - c).abs() + rounding).any()
    return bool(evaluator.numbers(evaluator.oracle.largest(bent.to(a)))[0])
