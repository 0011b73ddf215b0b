"""Closure calls at the points where a nonconvex F is most likely to show it.

For a convex F, every cut is below every value:

    F(a) + ⟨∇F(a), b − a⟩ ≤ F(b).

No finite number of calls can prove that, but one can refute it. These functions only choose the
points. The evaluator compares each call with the cuts, and records any contradiction.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ...tensors.pseudorandom import scattered_off_zero
from ..tolerances import IN_NOISE
from .evaluator import Evaluator
from .point import Point

# The multiple of y at which a neural network is nearly flat, although its loss is high. Raising it
# moves that probe to where the network's gradient is larger, and the contradiction weaker.
NEAR_ORIGIN = 2.0**-20


class Reach(NamedTuple):
    """How far from y the probes go."""

    # On each of two random lines, on both sides of y, as multiples of each entry's size.
    line_radii: tuple[tuple[float, ...], ...]
    # On the line from the run's start through y, as multiples of that move beyond y.
    path_multiples: tuple[float, ...]


# The reach for most problems. Raising it finds more rival minima, and also the places where a
# convex loss saturates in floating point, as a sigmoid does, which would cost it its certificate.
NEAR = Reach(line_radii=((1 / 16, 1 / 4), (1 / 8, 1 / 2)), path_multiples=(-0.5, 2.0))

# The reach for a small problem with no penalty, which is often a curve fit. Raising it looks
# further out, where more losses overflow.
FAR = Reach(line_radii=((1 / 16, 1 / 4, 2.0), (1 / 8, 1 / 2, 8.0)), path_multiples=(-0.5, 2.0, 8.0))

# The shares to which a point on a plateau is shrunk. Raising them misses wider plateaus.
SHRUNK_SHARES = (1 / 8, 1 / 64, 1 / 512)

# The parts into which a segment is cut to test a penalty. Raising it finds narrower concave
# stretches, at one call for each.
SEGMENT_PARTS = 4

# A probe on the prox-gradient path aims at this many times the decrease that it must show. Raising
# it lengthens the step, which curvature is then more likely to spoil.
DECREASE_MARGIN = 4

# The prox evaluations that may go into finding that step. Raising it hits the aim more exactly.
STEP_TRIES = 4

# One try multiplies the step by at least this. Raising it takes more tries to shorten a long step.
LEAST_STEP_FACTOR = 1e-6

# One try multiplies the step by at most this. Raising it lets a tiny prediction lengthen it more.
MOST_STEP_FACTOR = 1e2


def seek_better_point(evaluator: Evaluator, y: Point, decrease: float, step: float) -> Point:
    """Call near the origin, and then return the result of ``probe_prox_path``."""
    base = evaluator.with_exact_tangent(y)
    origin = evaluator.space.start(y.x * NEAR_ORIGIN)
    evaluator.trial(origin, base, centers=[origin, y.x])
    best = probe_prox_path(evaluator, base, decrease, step)
    return y if best is base else best


def probe_prox_path(evaluator: Evaluator, y: Point, decrease: float, step: float) -> Point:
    """The better of y and a point on its own prox-gradient path, which no old cut can mislead.

    If F is smooth and y is not stationary, that point is lower by more than ``decrease``.
    ``step`` is a first guess at the step length that does this.
    """
    space = evaluator.space
    base = evaluator.with_exact_tangent(y)
    slope = base.cut.slope
    for _ in range(STEP_TRIES):
        x = space.mirror(y.x, slope, step)
        linear_decrease, psi = evaluator.numbers(slope.dot(y.x - x), space.value(x))
        predicted = linear_decrease + y.psi - psi
        if not predicted > 0:
            break
        factor = DECREASE_MARGIN * decrease / predicted
        step *= min(max(factor, LEAST_STEP_FACTOR), MOST_STEP_FACTOR)
    probe = evaluator.trial(x, base, centers=[x]).point
    return probe if probe.objective < y.objective else y


def probe_at_several_scales(
    evaluator: Evaluator, y: Point, start: Tensor, length: float, reach: Reach
) -> None:
    """Call along rays from y. A curve fit is often convex near its minimum, and nowhere else.

    Two lines are random, and move each entry in proportion to its size. Entries that are zero move
    as those of a vector of this ``length`` would. One more ray continues the run's own way from its
    ``start``, whose scale does not depend on where the origin is.
    """
    base = evaluator.with_exact_tangent(y)
    sizes = y.x.abs().where(y.x != 0, length / math.sqrt(evaluator.space.size))
    for seed, radii in enumerate(reach.line_radii):
        move = scattered_off_zero(y.x, seed) * sizes
        _probe_ray(evaluator, base, move, radii)
        _probe_ray(evaluator, base, -move, radii)
    _probe_ray(evaluator, base, y.x - start, reach.path_multiples)


def probe_off_plateau(evaluator: Evaluator, y: Point, start: Tensor) -> None:
    """Call nearer to the run's start and to the origin, since large parameters saturate a model."""
    base = evaluator.with_exact_tangent(y)
    for share in SHRUNK_SHARES:
        for wanted in (start.lerp(y.x, share), share * y.x, share * start):
            x = evaluator.space.start(wanted)
            evaluator.trial(x, base, centers=[x, y.x])


def _probe_ray(evaluator: Evaluator, y: Point, move: Tensor, multiples: Sequence[float]) -> None:
    """Compare each call with the one before it, and with the cuts."""
    last = y
    for multiple in multiples:
        x = evaluator.space.start(y.x.add(move, alpha=multiple))
        point = evaluator.trial(x, last, centers=[x, y.x]).point
        if point.is_finite:
            last = point
        elif multiple > 0:  # the rest of the ray is further out still
            return


def penalty_is_convex_between(evaluator: Evaluator, first: Point, second: Point) -> bool:
    """Whether the constraints' penalty is convex at a few points of this segment."""
    shares = [index / SEGMENT_PARTS for index in range(SEGMENT_PARTS + 1)]
    points = [evaluator.value(first.x.lerp(second.x, share)) for share in shares]
    for before, middle, after in zip(points, points[1:], points[2:], strict=False):
        excess = middle.terms.penalty - (before.terms.penalty + after.terms.penalty) / 2
        if excess > IN_NOISE * max(before.cut.error, after.cut.error):
            return False
    return True
