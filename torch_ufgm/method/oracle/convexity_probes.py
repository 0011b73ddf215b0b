"""Closure calls at the points where a nonconvex F is most likely to show it.

For a convex F, every cut is below every value:

    F(a) + ⟨∇F(a), b − a⟩ ≤ F(b).

No finite number of calls can prove that, but one can refute it. These functions only choose the
points. The evaluator compares each call with the cuts, and records any contradiction.
"""

from __future__ import annotations

import math

from ...tensors.pseudorandom import scattered
from .evaluator import Evaluator
from .point import Point

# The multiple of y at which a neural network is nearly flat, although its loss is high. Raising it
# moves that probe to where the network's gradient is larger, and the contradiction weaker.
NEAR_ORIGIN = 2.0**-20

# The distances of the far probes from y, as multiples of each entry's size. Raising them looks
# further out, where more losses overflow.
FAR_RADII = (0.5, 2.0, 8.0)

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


def probe_far_away(evaluator: Evaluator, y: Point, length: float) -> None:
    """Call along two rays from y. A curve fit is often convex near its minimum, and nowhere else.

    Entries of y that are zero move as the entries of a vector of this ``length`` would.
    """
    space = evaluator.space
    base = evaluator.with_exact_tangent(y)
    sizes = y.x.abs().where(y.x != 0, length / math.sqrt(space.size))
    for seed, sign in enumerate((1, -1)):
        move = scattered(y.x, seed) * sizes
        last = base
        for radius in FAR_RADII:
            x = space.start(y.x.add(move, alpha=sign * radius))
            last = evaluator.trial(x, last, centers=[x, y.x]).point
            if math.inf == last.F:
                break
