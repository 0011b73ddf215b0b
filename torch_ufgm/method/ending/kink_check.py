"""Measures what is left to gain near a point at a kink, by a short mix of nearby subgradients.

A mix ℓ of cuts lies below a convex F. So with a step t,

    v(t) = F(y) + Ψ(y) − min over x of [ℓ(x) + Ψ(x) + ξ(y, x) / t]

is the mix's linearisation error plus about t/2 times its squared slope. If v(t) is within the
target for a long t, then no nearby point is better. This is the stopping test of proximal bundle
methods (Hiriart-Urruty and Lemaréchal, "Convex Analysis and Minimization Algorithms II").

The step is lengthened whenever v(t) is small. Otherwise the closure is called at the minimiser,
which either gains or gives a cut that was missing.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...prox.geometry import Diagonal, Euclidean
from ..composite import Composite
from ..oracle.evaluator import Answer, Evaluator
from ..oracle.memory import Memory
from ..oracle.point import Cut, Point
from ..steps.paper.subproblem import Subproblem
from ..tolerances import MINOR
from .neighbourhood import widened
from .units import Units

# The units are measured at moves that raise F by this many targets. A step of 1 in those units
# then moves about as far. Raising it lengthens all steps.
UNIT_TARGETS = 1e3

# The first step, in those units. Raising it saves a few solves, and makes the first calls less
# near.
FIRST_STEP = 1e-3

# The step that a mix must bear where the cuts can surround the point. It is long, so that it also
# covers directions that correlated features make weak. Raising it runs into the solver's rounding.
LONG_STEP = 1e7

# The step that a mix must bear elsewhere. Raising it asks for a shorter mix, and so for more calls.
SHORT_STEP = 10.0

# The factor by which the step is lengthened. Raising it takes fewer solves, and calls further away.
STEP_FACTOR = 10

# The share of the target that v(t) may be. The rest is for the values' errors. Raising it ends the
# check sooner, and leaves less room for those.
TARGET_SHARE = 0.5

# A call that gains this share of the target becomes the new centre. Raising it moves less often.
GAIN_SHARE = 1 / 8

# The rows that are kept beyond two for each unknown, and the most rows in all. Raising the second
# lets the cuts surround larger problems, and makes each solve dearer.
SPARE_ROWS = 16
MOST_ROWS = 256


class Bound(NamedTuple):
    """What the cuts show around the lowest point that was found."""

    center: Point
    gain_left: float  # below that point. It is inf if no mix was short enough
    gained: float  # by that point, over y


class _Solution(NamedTuple):
    """The minimiser of the model for one step t."""

    x: Tensor
    gain_left: float  # v(t)
    most_psi_rise: float  # from the centre to x, by Ψ's subgradient there


class KinkCheck:
    """One measurement, with a memory of cuts of its own.

    Args:
        target: The gain that matters.
        capacity: The most vectors that it may keep.
        is_convex: Whether cuts from far away can be trusted.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        y: Point,
        units: Units,
        target: float,
        capacity: int,
        is_convex: bool,
    ) -> None:
        self.evaluator = evaluator
        self.center = y
        self.gained = 0.0  # by the centre, over y
        self.target = target
        self.is_convex = is_convex
        size = evaluator.space.size
        rows = min(2 * size + SPARE_ROWS, MOST_ROWS, capacity)
        geometry = _in_own_units(evaluator, units)
        self.space = geometry.space
        self.first_step = FIRST_STEP * geometry.typical_unit
        can_surround = is_convex and rows > size + 1
        self.longest = (LONG_STEP if can_surround else SHORT_STEP) * geometry.largest_unit
        # A user's own operator takes only the parameters' dtype.
        is_trusted = all(block.trusted for block in self.space.blocks)
        self.x = widened(y.x, size) if is_trusted else y.x
        if is_trusted:
            self.space = Composite([block.moved(self.x) for block in self.space.blocks], size)
        self.memory = Memory(self.x.new_empty((rows, len(y.x))), self.space, evaluator.oracle.read)

    def add_known(self, cuts: list[Cut]) -> None:
        """Begin with these cuts, of which the first are the most useful."""
        for cut in cuts[: max(self.memory.limit - 2, 1)]:
            self._add(cut)

    def run(self, calls: int, may_move: bool) -> Bound:
        """Spend at most so many calls. Unless it ``may_move``, the first gain ends the check."""
        self._add_tangent(self.evaluator.with_exact_tangent(self.center))
        last_call = self.evaluator.calls + calls
        step = self.first_step
        while True:
            solution = self._solve(step)
            x = solution.x
            gain_left = solution.gain_left
            if gain_left <= TARGET_SHARE * self.target:
                if step >= self.longest:
                    return Bound(self.center, max(gain_left, 0.0), self.gained)
                step *= STEP_FACTOR
                continue
            if self.evaluator.calls >= last_call or not math.isfinite(gain_left):
                return Bound(self.center, math.inf, self.gained)
            answer = self.evaluator.trial(x, self.center, centers=[x])
            point = answer.point
            if not point.is_finite:
                step /= STEP_FACTOR**2
                last_call -= 1  # so that the loop ends, should the trial have taken no call
                continue
            self._add_tangent(point)
            gain = self._gain_of(answer, solution)
            if gain > GAIN_SHARE * self.target:
                self.gained += gain
                self.center = point
                self.x = point.x.to(self.x)
                if not may_move:
                    return Bound(point, math.inf, self.gained)

    def _gain_of(self, answer: Answer, solution: _Solution) -> float:
        """What the call at the solution surely gains."""
        point = answer.point
        # Far along a symmetry, rounding inside the closure can fake a gain that no slope shows.
        steepest = min(answer.start_slope, answer.end_slope) - self.center.terms.linearisation_error
        psi_rise = solution.most_psi_rise if math.isnan(point.psi) else point.psi - self.center.psi
        change = max(point.F - self.center.F, steepest) + psi_rise
        return -change - point.cut.error

    def _add(self, cut: Cut) -> None:
        """A cut from far away has a larger error than the centre's, and is lowered by it."""
        doubt = max(cut.error - self.center.cut.error, 0.0)
        self.memory.stage(cut.slope.to(self.x))
        self.memory.commit(np.zeros(0), Cut(cut.offset - doubt, cut.slope, cut.error - doubt))

    def _add_tangent(self, point: Point) -> None:
        """Add a plain call's cut, with an offset that is as exact as this memory's dtype."""
        slope = point.cut.slope.to(self.x)
        (back,) = self.evaluator.numbers(slope.dot(self.x - point.x.to(self.x)))
        (product,) = self.evaluator.numbers(slope.dot(self.x))
        height = point.F + back  # of the cut at the centre
        # Where F is not convex the cut may pass above the centre. It is then mirrored below it.
        if not self.is_convex:
            height = self.center.F - abs(self.center.F - height)
        self._add(Cut(height - product, slope, point.cut.error))

    def _solve(self, t: float) -> _Solution:
        subproblem = Subproblem(self.memory, self.space, self.x, t)
        with np.errstate(all="ignore"):
            weights = subproblem.solve(self.memory.weights, MINOR * self.target).weights
        if not np.isfinite(weights).all():
            return _Solution(self.center.x, math.inf, 0.0)
        self.memory.use_weights(weights)
        mix = self.memory.mix(weights)
        x = self.space.mirror(self.x, mix.slope, t)
        at_center, fall, psi, distance = self.evaluator.numbers(
            mix.slope.dot(self.x),
            mix.slope.dot(self.x - x),
            self.space.value(self.x) - self.space.value(x),
            self.space.divergence(self.x, x),
        )
        # With no value of Ψ, the length of the prox step stands in for the model's fall.
        model_fall = distance / t if math.isnan(psi) else fall + psi - distance / t
        linearisation_error = self.center.F - mix.offset - at_center
        gain_left = max(linearisation_error, 0.0) + model_fall
        return _Solution(x.to(self.center.x), gain_left, most_psi_rise=fall - distance / t)


class _Geometry(NamedTuple):
    """Ψ in some geometry, and the steps that are 1 in the entries' own units."""

    space: Composite
    typical_unit: float
    largest_unit: float  # of the entry that needs the longest step


def _in_own_units(evaluator: Evaluator, units: Units) -> _Geometry:
    """A geometry that suits the units. Any hook but a ridge has to keep its own."""
    space = evaluator.space
    is_plain = all(isinstance(block.geometry, Euclidean) for block in space.blocks)
    if not (units.are_uneven and space.quadratic and is_plain):
        padded = torch.cat([units.D, units.D.new_zeros(1)])  # a shard may be empty
        total, largest = evaluator.numbers(
            units.D.log().sum(), evaluator.oracle.largest(padded.amax())
        )
        return _Geometry(space, math.exp(total / space.size), largest)
    blocks = [
        replace(block, geometry=Diagonal(block.part(units.D).reciprocal()))
        for block in space.blocks
    ]
    return _Geometry(Composite(blocks, space.size), 1.0, 1.0)
