"""Finds mixes of cuts that give good lower bounds on the optimal value.

Every mix ℓ of cuts is below a convex F, so by weak duality

    min (ℓ + Ψ) ≤ min (F + Ψ).

The best mix is the limit of the mirror step's mix as the step grows, so long mirror steps suggest
the weights. They only suggest them: ``minimum.py`` evaluates the bound from the mixed slope itself,
so an inexact solve cannot make it false.

The minimum is finite only if the mix has no slope on the entries that Ψ leaves free, which
``free.py`` sees to. Beside a norm or a cone the slope must also lie in Ψ's dual set, so the mix is
taken from a problem whose Ψ is slightly scaled down.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..composite import Composite
from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut, Point
from ..steps.base import Tangent
from ..steps.paper.subproblem import Subproblem
from ..tolerances import MINOR, MOST_UNKNOWNS
from .free import FreeEntries, most_cuts
from .minimum import Ball, CutMinimiser

# With a quadratic Ψ, each mirror step that is tried is this many times as long as the one before,
# starting from the method's own. Raising it gives flatter mixes, from worse conditioned solves.
QUADRATIC_GROWTH = 32

# The most mirror steps that are tried with a quadratic Ψ. Raising it lets the mixed slope get
# nearer to zero, for more solves.
MOST_QUADRATIC_STEPS = 6

# With any other Ψ, each step is this many times as long as the one before. Raising it leaves
# Newton's method a worse start for each solve.
GENERAL_GROWTH = 6

# The most mirror steps that are tried with any other Ψ. Raising it lets the mixed slope get nearer
# to zero, for more solves.
MOST_GENERAL_STEPS = 12

# Where the bound is sensitive to the mixed slope, the last solves reach this share of the target.
# Raising it makes them cheaper, and their bounds weaker.
TIGHT_TOLERANCE = 1e-4

# The share of the target that scaling Ψ down may cost. Raising it puts the slope further inside the
# dual set, and leaves less of the target for the steps.
SCALING_COST = 1 / 4

# The largest share by which Ψ is scaled down. Raising it lets the minimiser move further where Ψ
# is small beside the target.
MOST_SCALING = 1e-2


class _MirrorStep(NamedTuple):
    """A mirror step whose subproblem was solved to the accuracy of the method."""

    slope: Tensor
    length: float


class Certifier:
    """Computes lower bounds. Each ``from_`` method returns one, or -inf if it finds none."""

    def __init__(self, evaluator: Evaluator, like: Tensor) -> None:
        self.evaluator = evaluator
        self.space = evaluator.space
        self.memory = evaluator.memory
        self.minimiser = CutMinimiser(evaluator, like)
        self.duals: Tensor | None = None  # the constraints' multipliers in the last bound's mix
        self.possible = False  # min (ℓ + Ψ) can be finite
        self.unpenalised = False  # Ψ is zero, and the problem is small enough for ``enclosure.py``
        self.free_entries: FreeEntries | None = None  # if there are any, and they can be handled
        self._classify(like)
        # Beside a norm or a cone, that minimum is finite only for slopes in its dual set.
        has_dual_set = not all(block.outgrows_slopes for block in self.space.blocks)
        self.needs_dual_feasibility = self.possible and has_dual_set
        self.finite_for_all_slopes = self.possible and not has_dual_set  # the free entries aside
        self.inward = self._inward_slope(like)  # rises along every ray of Ψ's cones, if it has any

    def _classify(self, like: Tensor) -> None:
        """Find which kind of bound Ψ allows, from the entries that it leaves free."""
        is_free = self.space.free(like)
        if is_free is None:
            return
        free, held = self.evaluator.numbers(is_free.sum().to(like), (~is_free).sum().to(like))
        # Probes go around a tangent, and the steps that give one need a memory.
        can_probe = free <= MOST_UNKNOWNS and bool(self.memory)
        self.possible = held > 0 and (can_probe or free < most_cuts(self.memory))
        self.unpenalised = not held and can_probe and self.evaluator.oracle.alone
        if free and (self.possible or self.unpenalised):
            indices = is_free.nonzero().squeeze(1)
            self.free_entries = FreeEntries(self.evaluator, indices, round(free))

    def _inward_slope(self, like: Tensor) -> Tensor | None:
        if not self.needs_dual_feasibility:
            return None
        inward = self.space.join(lambda block, x: block.inward(x), like)
        (length,) = self.evaluator.lengths(inward)
        return inward if length else None

    def scaled_down(self, y: Point, target: float) -> Composite:
        """Ψ, changed so that the slope at its minimiser lies strictly inside Ψ's dual set.

        A norm is multiplied by a weight just below 1. Scaling does nothing to a cone, so that gets
        a linear term. Each change costs ``SCALING_COST`` of the target at y.
        """
        if not self.needs_dual_feasibility or math.isnan(y.psi):
            return self.space
        cost = SCALING_COST * target
        reduction = min(cost / abs(y.psi), MOST_SCALING) if y.psi else MOST_SCALING
        tilt = self._tilt(y, cost)
        blocks = [
            block.scaled_down(1 - reduction, None if tilt is None else block.part(tilt))
            for block in self.space.blocks
        ]
        return Composite(blocks, self.space.size)

    def _tilt(self, y: Point, cost: float) -> Tensor | None:
        """The multiple of the inward slope that rises by ``cost`` from the cones' apex to y."""
        inward = self.inward
        if inward is None:
            return None
        (depth,) = self.evaluator.numbers(inward.dot(y.x - self.space.argmin(inward)))
        return inward * (cost / depth if depth > 0 else 0.0)

    def from_cut(self, cut: Cut, y: Tensor, step: float, ball: Ball | None) -> float:
        """The bound from one cut, for a Ψ with no ``free_entries``."""
        return self._highest([cut], [cut], y, step, ball)

    def from_pair(
        self, first: Cut, second: Cut, y: Tensor, step: float, ball: Ball | None
    ) -> float:
        """The bound from either of two cuts, or from the mix of them that is level."""
        cuts = [first, second]
        level_cuts = self.free_entries.level_pair(first, second) if self.free_entries else cuts
        return self._highest(cuts, level_cuts, y, step, ball)

    def from_memory(
        self, y: Point, step: float, accuracy: float, target: float, ball: Ball | None
    ) -> float:
        """The best bound from the mixes of ever longer mirror steps from y.

        ``step`` and ``accuracy`` are those that the method works at. If the scaled-down problem
        turns out unbounded, this calls the closure once, for a cut that may bound it.
        It also widens the errors of cuts that lie above F at y, and marks those it mixes as used.
        """
        memory = self.memory
        if not (memory and memory.count):
            return -math.inf
        needs_probes = self.possible and self.free_entries and self.free_entries.outnumber_cuts
        if needs_probes and not ball:
            return -math.inf
        self.evaluator.check_cuts(memory, y, y)  # the subproblem needs those products anyway
        is_accurate = accuracy <= target
        tolerance = self._tolerance(accuracy, target, ball)
        space = self.scaled_down(y, target)
        weights = memory.weights
        best = -math.inf
        longest_solved = None
        for length in self._step_lengths(step, is_accurate, ball):
            with np.errstate(all="ignore"):
                weights, excess = Subproblem(memory, space, y.x, length).solve(weights, tolerance)
            if not np.isfinite(weights).all():
                break
            memory.touch(weights)
            mix = memory.mix(weights)
            bound = self._from_weights(weights, mix, y, length, target, ball)
            got_worse = bound < best
            if bound > best:
                best = bound
                self.duals = memory.mixed_duals(weights)
            is_solved = excess.max() <= max(target, accuracy)
            if is_solved:
                longest_solved = _MirrorStep(mix.slope, length)
            if got_worse or not is_solved or y.objective - best <= target:
                break
            if best > -math.inf:  # scaling costs more if Ψ is larger at another minimiser
                space = self.scaled_down(y, target**2 / (2 * (y.objective - best)))
        is_unbounded = self.needs_dual_feasibility and best == -math.inf
        if is_accurate and is_unbounded and longest_solved:
            self.evaluator.trial(space.mirror(y.x, longest_solved.slope, longest_solved.length), y)
        return best

    def _tolerance(self, accuracy: float, target: float, ball: Ball | None) -> float:
        """The accuracy to which the mirror steps' subproblems are solved."""
        is_sensitive = ball or self.unpenalised or not self.space.quadratic
        if is_sensitive and accuracy <= target:
            return TIGHT_TOLERANCE * target
        return MINOR * max(target, accuracy)

    def _step_lengths(self, step: float, is_accurate: bool, ball: Ball | None) -> list[float]:
        """The lengths of the mirror steps whose mixes are tried: one, until the method is accurate.

        With a ridge a long step is a quadratic program, which can be solved at once. Newton's
        method for any other Ψ does well only from the mix of a step that is not much shorter.
        """
        if not self.space.quadratic:
            count = MOST_GENERAL_STEPS if is_accurate else 1
            return [step * GENERAL_GROWTH**power for power in range(count)]
        # Where no ridge holds x back, only a very long step makes the mixed slope nearly vanish.
        needs_flat_mix = ball or (self.free_entries and self.possible)
        count = MOST_QUADRATIC_STEPS if is_accurate and needs_flat_mix else 1
        return [step * QUADRATIC_GROWTH**power for power in range(1, count + 1)]

    def _from_weights(
        self, weights: np.ndarray, mix: Cut, y: Point, step: float, target: float, ball: Ball | None
    ) -> float:
        """The bound from the memory's ``mix`` with these weights, or from a level one near it."""
        assert self.memory
        free = self.free_entries
        level_cuts = free.level_memory(weights) if free and self.possible else [mix]
        bound = self._highest([mix], level_cuts, y.x, step, ball)
        if free and self.unpenalised and free.count < self.memory.count:
            bound = max(bound, free.enclose_by_memory(weights, y, target))
        return bound

    def from_probes(self, tangent: Tangent, target: float) -> float:
        """The bound from new calls around a smooth minimiser, if it promises to be good enough."""
        free = self.free_entries
        assert free
        if self.unpenalised:
            return free.enclose_by_probes(tangent, target)
        point = tangent.point
        is_promising = point.objective - self._hoped_bound(free, point) <= target / 2
        if not is_promising:
            return -math.inf
        most_gain = SCALING_COST * target
        if self.needs_dual_feasibility:
            # Levelling shifts the other slopes. Beside a norm, they must stay in its dual set.
            margin = min(most_gain / (abs(point.F) + abs(point.psi) + target), 1)
            most_gain *= MINOR * margin / free.count
        level_cuts = free.level_by_probes(tangent, target, most_gain)
        return self._highest([], level_cuts, point.x, step=1.0, ball=None)

    def _hoped_bound(self, free: FreeEntries, point: Point) -> float:
        """The bound that the point's cut would give if it had no slope on the free entries."""
        slope = free.flattened(point.cut).slope
        (slope_dot_x,) = self.evaluator.numbers(slope.dot(point.x))
        offset = point.F - point.terms.linearisation_error - slope_dot_x
        return self.minimiser.everywhere(Cut(offset, slope, point.cut.error))

    def _highest(
        self, cuts: list[Cut], level_cuts: list[Cut], y: Tensor, step: float, ball: Ball | None
    ) -> float:
        """The best bound from ``cuts`` on the ball, and from ``level_cuts`` on the whole space."""
        bounds = []
        if ball:
            bounds += [self.minimiser.on_ball(cut, y, step, ball) for cut in cuts]
        if self.possible:
            bounds += [self.minimiser.everywhere(cut) for cut in level_cuts]
        return max(filter(math.isfinite, bounds), default=-math.inf)
