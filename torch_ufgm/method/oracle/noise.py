"""Measures the noise in the closure's values, beyond the rounding that each call estimates.

That estimate comes from the sizes of F and of its gradient, so it misses terms that cancel inside
the closure. But along a move d from a to b, a convex F changes by an amount between its two slopes:

    ⟨∇F(a), d⟩ ≤ F(b) − F(a) ≤ ⟨∇F(b), d⟩.

For close points that interval is narrow, and the *miss*, by which the measured change lies outside
it, is noise. Coarsely rounded values do not change at all under a short move. So the move grows
until F follows its slopes, or jumps by one step of its rounding, which is called the *grain*.

The noise is sampled along one direction, and is not bounded.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pseudorandom import signs
from .evaluator import Answer, Evaluator
from .point import Point

# The calls that the measurements of noise and of kinks may take at the end of a budget. Raising it
# lets them resolve coarser values, and leaves the steps fewer calls.
NOISE_CALLS = 48

# The first move, in units in the last place of x: enough to change every rounding inside F. Raising
# it saves rounds on coarse values, and lets curvature hide fine noise.
FIRST_MOVE_ULPS = 256

# The longest move, as a share of x. Raising it resolves coarser noise, further from y.
LONGEST_MOVE = 0.5

# The longest move once F has stood still, as a multiple of x. All of x's range may lie within one
# step of F's rounding. Raising it finds a coarser grain.
LONGEST_MOVE_IF_STILL = 8.0

# Each entry moves in proportion to its size plus this share of a typical entry's, so that zeros
# move too. Raising it moves small entries further.
ZERO_ENTRY_SHARE = 1 / 1024

# The samples head backward from y if the domain leaves that move this many times as long as the
# forward one. Raising it accepts a shorter forward move.
MIN_BACKWARD_ADVANTAGE = 2

# The points of one round, as multiples of its move. They are close, so that their slopes agree, and
# unevenly spaced, so that their roundings do not. Each one more costs a call in every round.
SPACING = (1.0, 1.13, 1.29)

# Further points of a round, for a noise that matters. Each one more makes its size more reliable.
EXTRA_SPACING = (1.37, 1.52, 1.63, 1.81, 1.94)

# A noise matters once it is this share of the gap. Raising it saves the extra points more often.
SHARE_THAT_MATTERS = 1e-3

# One amount stands out from another once it is this many times as large, as F's change must from
# the noise. Raising it makes the moves longer, and the result surer.
CLEARLY = 8

# The noise is this many times the largest miss, which a few samples understate. Raising it makes
# gaps safer and wider.
SAFETY = 3

# The factor by which the move grows while F stands still or misses its slopes. Raising it saves
# rounds, and may jump over several steps of the rounding at once.
SLOW_GROWTH = 4

# The least factor by which the move grows otherwise. Raising it saves rounds, and overshoots more.
LEAST_GROWTH = 16

# The largest factor by which the move grows in one round. Raising it trusts a tiny change more.
MOST_GROWTH = 1e6

# The next move aims at this many times the change that would stand out. Raising it makes one more
# round less likely, and the move longer.
OVERSHOOT = 4

# The largest miss has settled once a round multiplies it by at most this. Raising it ends the
# measurement sooner, and may understate the noise.
SETTLED_MISS_GROWTH = 2


class Noise(NamedTuple):
    """The result of a measurement."""

    size: float  # by which values may be off, beyond their estimated rounding
    ambiguous: bool  # a wrong gradient would have given the same samples


def measure_noise(evaluator: Evaluator, y: Point, gap: float) -> Noise:
    """The noise near y, from three calls or more. One that matters beside ``gap`` gets more."""
    return _Measurement(evaluator, evaluator.with_exact_tangent(y), gap).run()


def _far_end(evaluator: Evaluator, y: Point) -> Tensor:
    """The point that the samples head for. Each entry differs from y's by about its own size."""
    space = evaluator.space
    sizes = y.x.abs()
    (length,) = evaluator.lengths(sizes)
    least_size = length / math.sqrt(space.size) * ZERO_ENTRY_SHARE
    sizes += least_size or 1.0  # it is zero if y is
    move = signs(sizes) * sizes
    forward = space.start(y.x + move)
    backward = space.start(y.x - move)
    # At a corner of the domain, the projection may undo most of one of the two moves.
    forward_length, backward_length = evaluator.lengths(forward - y.x, backward - y.x)
    return backward if backward_length > MIN_BACKWARD_ADVANTAGE * forward_length else forward


class _Comparison(NamedTuple):
    """How the loss changed between two neighbouring samples."""

    expected: float  # the size of the change that the mean of the two slopes gives
    jump: float  # the size of the change of the values
    miss: float  # by which the change lies outside the slopes' interval; negative if inside
    is_penalised: bool  # the penalty on violated constraints changed, so its kinks may lie between


def _compare(base: Point, answer: Answer) -> _Comparison:
    point = answer.point
    # The penalty is the method's own, and exact. It must not hide the closure's noise.
    penalty_change = point.terms.penalty - base.terms.penalty
    expected = (answer.start_slope + answer.end_slope) / 2 - penalty_change
    change = point.loss - base.loss
    half_width = abs(answer.end_slope - answer.start_slope) / 2
    miss = abs(change - expected) - half_width
    return _Comparison(abs(expected), abs(change), miss, is_penalised=penalty_change != 0)


class _Round(NamedTuple):
    """What the samples at one length of move showed."""

    least_expected: float  # of the changes between neighbouring samples
    jumps: list[float]  # the changes that may be steps of the rounding


class _Measurement:
    """Rounds of samples along one line from y, with a longer move in each."""

    def __init__(self, evaluator: Evaluator, y: Point, gap: float) -> None:
        self.evaluator = evaluator
        self.y = y
        self.gap = gap
        self.rounding = y.cut.error  # of one value, which is allowed for already
        self.far_end = _far_end(evaluator, y)
        self.largest_miss = 0.0
        self.grain = 0.0  # F's values come in steps of at most this; 0 until one has been seen
        self.stood_still = False  # F did not change, although its slopes said that it would
        self.is_surely_noise = False  # some miss was far more than a wrong gradient could explain

    def run(self) -> Noise:
        """Lengthen the move until the noise is resolved, or the move can grow no further."""
        move = FIRST_MOVE_ULPS * torch.finfo(self.y.x.dtype).eps  # as a share of the way
        while True:
            earlier_miss = self.largest_miss
            samples = self._sample(move)
            if samples is None:
                return Noise(self._size(), ambiguous=False)
            if self.stood_still and not self.grain:
                self.grain = self._least_step(samples.jumps)
            if self._is_resolved(samples, earlier_miss):
                return Noise(self._size(), ambiguous=False)
            longest = LONGEST_MOVE_IF_STILL if self.stood_still else LONGEST_MOVE
            if move >= longest:
                return Noise(self._size(), ambiguous=not self.is_surely_noise)
            move = min(move * self._growth(samples), longest)

    def _size(self) -> float:
        """The noise that the samples so far show, beyond the rounding that is allowed for."""
        return max(SAFETY * self.largest_miss - self.rounding, self.grain)

    def _sample(self, move: float) -> _Round | None:
        """Make one round of calls. Returns None if one of them was not finite."""
        base = self.y
        least_expected = math.inf
        jumps = []
        for multiple in SPACING + EXTRA_SPACING:
            if multiple in EXTRA_SPACING and self._is_negligible():
                break
            x = self.y.x.lerp(self.far_end, move * multiple)
            if move > LONGEST_MOVE:  # it may lie beyond the far end, and so outside the domain
                x = self.evaluator.space.start(x)
            answer = self.evaluator.trial(x, base, remember=False)
            if not answer.point.is_finite:
                return None
            seen = _compare(base, answer)
            base = answer.point
            least_expected = min(least_expected, seen.expected)
            self.largest_miss = max(self.largest_miss, seen.miss)
            if seen.miss > CLEARLY * (seen.expected + self.rounding):
                self.is_surely_noise = True
            # A small term may move while the large one stands still, and that is no jump.
            if CLEARLY * seen.jump > max(seen.miss, 0.0):
                jumps.append(seen.jump)
            # Across a kink of the penalty, the mean of the slopes does not predict the change.
            kink_explains_it = seen.is_penalised and seen.miss <= self.rounding
            if not jumps and seen.expected > self.rounding and not kink_explains_it:
                self.stood_still = True
                break
        return _Round(least_expected, jumps)

    def _is_negligible(self) -> bool:
        """Whether the noise so far is too small to be worth more samples."""
        return SAFETY * self.largest_miss <= max(self.rounding, SHARE_THAT_MATTERS * self.gap)

    def _least_step(self, jumps: list[float]) -> float:
        """The smallest jump that is high enough to explain the misses, or 0 if there is none."""
        steps = [jump for jump in jumps if 2 * jump > self.largest_miss + 2 * self.rounding]
        return min(steps, default=0.0)

    def _clear_change(self) -> float:
        """The change of F that stands out from the noise so far."""
        return CLEARLY * (self.largest_miss + self.rounding)

    def _is_resolved(self, samples: _Round, earlier_miss: float) -> bool:
        """Whether a longer move would show nothing new."""
        if self.stood_still:
            return self.grain > 0
        is_flat = not (samples.least_expected or self.largest_miss)
        # A miss that grows with the move is one term standing still while the others follow.
        miss_has_settled = self.largest_miss <= SETTLED_MISS_GROWTH * max(
            self.rounding, earlier_miss
        )
        return is_flat or (samples.least_expected >= self._clear_change() and miss_has_settled)

    def _growth(self, samples: _Round) -> float:
        """The factor by which the next round's move is longer."""
        misses_slopes = self.largest_miss > 2 * self.rounding  # a change involves two values
        if self.stood_still or misses_slopes:
            return SLOW_GROWTH
        if not samples.least_expected:
            return LEAST_GROWTH
        # At a smooth minimum the change grows with the square of the move.
        growth = math.sqrt(OVERSHOOT * self._clear_change() / samples.least_expected)
        return min(max(growth, LEAST_GROWTH), MOST_GROWTH)
