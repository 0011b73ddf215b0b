"""Measures what is left to gain near a point of a smooth objective, from its curvature.

This is the method of conjugate gradients on the Newton system, in each entry's own units. Its
Hessian-vector products are differences of gradients. Each probe is sized by the rise that it
causes, which is far above rounding however flat its direction is. A small problem is probed in all
its directions, and a large one in a bounded number. If the model shows a way down, true calls
follow it.

A kink would pass for a large curvature, and hide what is left to gain. So the model counts only if
each probe's value fits its two slopes, or if its gain is far below a probe's rise. Across a kink it
is about as large as that rise. The check then fails, and ``kink_check.py`` takes over.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...tensors.pseudorandom import scattered_off_zero
from ..oracle.point import Point
from .conjugate import ConjugateModel
from .length_search import LengthSearch
from .neighbourhood import Neighbourhood, Probe
from .units import Units

# A probe aims to raise the objective by this share of the target. Raising it measures the curvature
# further from the point, where the objective is less like a quadratic.
RISE_SHARE = 1 / 256

# That rise is at least this many times the values' noise, so that they can show a kink. Raising it
# also measures further from the point.
RISE_NOISES = 256

# A gain that is this many times smaller than that rise comes from no kink. The rise need never be
# more than this many targets. Raising it makes the check stricter where the values do not fit.
RISE_PER_GAIN = 16

# The value at a probe's end may be above a quadratic's by this share of the probe's curvature. A
# kink at its start gives 1/2. Raising it lets more kinks pass for curvature.
MOST_EXCESS = 0.1

# That value may be below a quadratic's by this share. A quartic gives 1/4, and a kink at the
# probe's end 1/2. Raising it also lets more kinks pass.
MOST_SHORTFALL = 0.3

# The probes end early once half of them, and at least this many, have shown a kink. Raising it
# spends more calls at kinks, and gives up later on noisy values.
LEAST_MISFITS = 3

# A probe serves if its rise is between these multiples of that. Widening the range saves calls, and
# overstates the curvature at a degenerate minimum.
LEAST_RISE = 1 / 4
MOST_RISE = 16

# With its part along earlier directions, a probe may rise by this many times its own rise. Raising
# it saves calls, and lets the errors of each direction grow in the next.
MOST_TOTAL_RISE = 2

# In a curved valley no straight probe is that pure. So after this many tries it may rise by the
# target instead. Raising it spends more calls there.
STRICT_TRIES = 3

# The tries at a probe's length. Raising it gives up later where the curvature changes abruptly.
TRIES = 8

# A probe with too small a rise is repeated if its new part has less than this share of its length.
# Raising it repeats more probes.
LEAST_KEPT = 0.5

# A direction is flat below this curvature, in the entries' own units, or below a sixteenth of the
# machine epsilon. Raising it makes "nearby" smaller, and passes over weaker directions.
FLAT = 1e-12
FLAT_EPSILONS = 1 / 16

# The directions that are not probed are assumed to be at least this curved, and at least the square
# of the weakest one that was. Raising it ends the probes sooner, and may miss a weak direction.
ASSUMED_CURVATURE = 1e-7

# A problem with at most this many unknowns is probed in every direction. Raising it makes the check
# exact on larger problems, at a call or two for each unknown.
ALWAYS_SPANNED = 16

# So is one of up to this many, if its units are uneven or a direction is weaker than ``WEAK``.
# Raising either does that for more problems.
SPANNED_IF_ILL_CONDITIONED = 256
WEAK = 1e-3

# The random vector that is added to the gradient is worth this share of the target. It leads the
# probes off a saddle, where the gradient does not. Raising it takes more probes to remove.
RANDOM_SHARE = 1e-5

# That vector has been searched once its squared residual is this share of one entry's. Raising it
# saves probes, and misses saddles with few ways down.
SEARCHED_SHARE = 0.1

# A weak direction that gains less than this share of the target is taken for a symmetry, such as a
# softmax has, and not for a sign of more such directions. Raising it saves probes on more problems.
SYMMETRY_SHARE = 1e-4

# A new direction is dropped if less than this share of it is conjugate to the others. Raising it
# ends the probes before the last directions of an ill-conditioned problem.
NEW_SHARE = 1e-7

# The model's gain is multiplied by this, since the objective is no quadratic. Raising it asks for a
# better point before the run may end.
SAFETY = 2

# If the probes ran out first, it is multiplied by this instead. Raising it keeps a large,
# ill-conditioned problem running for longer.
SAFETY_IF_CUT_SHORT = 16

# A search shortens or lengthens its step by this factor, at most ``SEARCH_TRIES`` times. Raising
# either covers a wider range of steps.
SEARCH_FACTOR = 4
SEARCH_TRIES = 12

# The Newton steps that one model may give. Raising it saves probes while the model stays good.
MOST_STEPS = 8


class Measurement(NamedTuple):
    """What the curvature shows around a base point."""

    gain_left: float  # below the base point's smoothed objective. It is inf if a probe failed
    lowest: Point | None = None  # the best point that was found, if it is better than the base
    has_flat_direction: bool = False
    is_blocked: bool = False  # the objective is not finite along some direction, either way


class _Direction(NamedTuple):
    move: Tensor
    slope_change: Tensor
    curvature: float
    is_flat: bool
    fits: bool  # its probe's value is a smooth function's


class CurvatureCheck:
    """One measurement around one point.

    Args:
        target: The gain that matters.
        noise: How far a difference of two values may be off.
        directions: How many to probe, unless the problem is small. ``capacity`` is the most.
    """

    def __init__(
        self,
        around: Neighbourhood,
        units: Units,
        target: float,
        noise: float,
        directions: int,
        capacity: int,
    ) -> None:
        self.around = around
        self.units = units
        self.target = target
        self.noise = noise
        self.rise = probe_rise(target, noise)
        self.directions = directions
        self.size = around.space.size
        self.flat = max(FLAT, FLAT_EPSILONS * around.evaluator.oracle.precision)
        spans = self.size <= SPANNED_IF_ILL_CONDITIONED
        self.capacity = min(self.size if spans else directions, capacity)
        self.model = ConjugateModel(around.evaluator, around.x, self.capacity)
        self.weakest = 1.0  # the least curvature of a direction that is not flat, in own units
        self.expected = 1.0  # the curvature of the last such direction
        self.flat_gain = 0.0  # what the flat directions showed to be gained along them
        self.has_flat_direction = False
        self.is_blocked = False
        self.misfits = 0  # the directions whose probe's value is not a smooth function's
        self.best: Probe | None = None  # the lowest call of the searches

    def run(self) -> Measurement:
        """Probe, and follow any way down."""
        safety = self._probe_directions()
        _, gain = self.model.newton_step(self.around.gradient)
        measured = safety * (gain + self.flat_gain) if safety < math.inf else math.inf
        gain_left = max(measured, self._gain_of(self.best))
        if self._is_at_kinks():
            return Measurement(math.inf)
        if self._may_hide_a_kink(gain):
            gain_left = math.inf
        if gain_left > self.target:
            self._descend()
        lowest = self.best.point if self.best else None
        return Measurement(gain_left, lowest, self.has_flat_direction, self.is_blocked)

    def _probe_directions(self) -> float:
        """Build the model. Returns the factor by which its gain may be too small."""
        D = self.units.D
        random = scattered_off_zero(D, seed=0) * (RANDOM_SHARE * self.target / self.size / D).sqrt()
        while self.model.count < self.size:
            residual = self._residual(self.around.gradient + random)
            if self._has_searched_for_saddles(random):
                residual = self._residual(self.around.gradient)
                if self._is_exhausted(residual):
                    return SAFETY
            if self.model.count >= self._most_directions():
                return SAFETY_IF_CUT_SHORT
            move = self._next_move(residual)
            if move is None:
                return SAFETY
            direction = self._sized_direction(move)
            if direction is None:
                return math.inf
            self._add(direction)
            if self._is_at_kinks() or self._leads_off_a_saddle(direction):
                return math.inf
        return SAFETY

    @property
    def _values_show_kinks(self) -> bool:
        return self.noise < MOST_EXCESS * self.rise

    def _may_hide_a_kink(self, gain: float) -> bool:
        """Whether a kink could have given the model this gain."""
        values_fit = self._values_show_kinks and not self.misfits
        return not values_fit and RISE_PER_GAIN * gain > self.rise

    def _is_at_kinks(self) -> bool:
        """Whether most directions have crossed a kink, so that more probes would be wasted."""
        are_many = self.misfits >= max(LEAST_MISFITS, self.model.count / 2)
        if not (self._values_show_kinks and are_many):
            return False
        _, gain = self.model.newton_step(self.around.gradient)
        return self._may_hide_a_kink(gain)

    def _residual(self, gradient: Tensor) -> Tensor:
        return self.around.along_face(self.model.residual(gradient))

    def _has_searched_for_saddles(self, random: Tensor) -> bool:
        """Whether the directions have removed the random vector, or have had their chance to."""
        if self.model.count >= self.directions:
            return True
        gradient = self.around.gradient
        left = self._residual(gradient + random) - self._residual(gradient)
        enough = SEARCHED_SHARE * RANDOM_SHARE * self.target / self.size
        return self.around.dot(left, self.units.D * left) <= enough

    def _leads_off_a_saddle(self, direction: _Direction) -> bool:
        """Whether the direction curves downward, and following it gains more than the target."""
        if direction.is_flat or direction.curvature >= 0:
            return False
        self._follow(direction.move)
        return self._gain_of(self.best) > self.target

    def _is_exhausted(self, residual: Tensor) -> bool:
        """Whether the directions that are left could not gain the target, were they very weak."""
        if self.size <= ALWAYS_SPANNED:
            return False
        assumed = 0.0 if self.units.are_uneven else min(ASSUMED_CURVATURE, self.weakest**2)
        curvature = max(assumed, self.flat)
        return self.around.dot(residual, self.units.D * residual) <= curvature * self.target

    def _most_directions(self) -> int:
        is_ill_conditioned = self.units.are_uneven or self.weakest < WEAK
        if self.size <= ALWAYS_SPANNED or is_ill_conditioned:
            return self.capacity
        return min(self.directions, self.capacity)

    def _length(self, move: Tensor) -> float:
        """In the entries' own units."""
        return math.sqrt(self.around.dot(move, move / self.units.D))

    def _next_move(self, residual: Tensor) -> Tensor | None:
        """A new conjugate direction of length 1, or None if the face of Ψ has no more."""
        D = self.units.D
        random = (
            scattered_off_zero(D, seed=1 + self.model.count) * (self.target / self.size / D).sqrt()
        )
        for gradient in (residual, self.around.along_face(random)):
            wanted = -D * gradient
            move = self.model.conjugate(self.model.conjugate(wanted))  # twice, for its rounding
            length = self._length(move)
            if length > NEW_SHARE * self._length(wanted):
                return move / length
        return None

    def _sized_direction(self, unit_move: Tensor) -> _Direction | None:
        """Probe along the move until its rise is right, or it proves flat. None if that fails."""
        around = self.around
        if around.dot(around.gradient, unit_move) > 0:
            unit_move = -unit_move
        longest = math.sqrt(2 * self.target / self.flat)
        search = LengthSearch(math.sqrt(2 * self.rise / self.expected), longest)
        for tries in range(TRIES):
            probe = around.probe(search.length * unit_move)
            self.is_blocked = probe is None
            if probe is None:  # the other side may be open, as at the edge of a domain
                unit_move = -unit_move
                search.shorten()
                continue
            move, slope_change = self.model.conjugate_pair(
                probe.move, probe.gradient - around.gradient
            )
            curvature = around.dot(move, slope_change)
            share = abs(curvature) / (2 * self.rise)  # of the aimed rise
            length = self._length(move)
            if length and self._needs_purer_probe(probe, share, length / search.length, tries):
                unit_move = move / length
                search = LengthSearch(length, longest)
            elif search.is_longest and share < LEAST_RISE:
                return self._direction(probe, move, slope_change, curvature, is_flat=True)
            elif LEAST_RISE <= share <= MOST_RISE:
                return self._direction(probe, move, slope_change, curvature, is_flat=False)
            search.aim(share)
        return None

    def _needs_purer_probe(self, probe: Probe, share: float, kept: float, tries: int) -> bool:
        """Whether the probe went mostly along earlier directions, or off the face of Ψ.

        Its new part has this ``share`` of the aimed rise, and has ``kept`` so much of its length.
        """
        most_rise = MOST_TOTAL_RISE * max(share, LEAST_RISE) * self.rise
        if tries >= STRICT_TRIES:
            most_rise = max(most_rise, self.target, MOST_RISE * self.rise)
        elif share < LEAST_RISE and kept < LEAST_KEPT:  # a short move would pass for a flat one
            return True
        return abs(probe.curvature) > 2 * most_rise

    def _direction(
        self, probe: Probe, move: Tensor, slope_change: Tensor, curvature: float, is_flat: bool
    ) -> _Direction:
        fits = self._fits_a_smooth_function(probe)
        return _Direction(move, slope_change, curvature, is_flat, fits)

    def _fits_a_smooth_function(self, probe: Probe) -> bool:
        """Whether the probe's value is about what its two slopes predict."""
        excess = probe.change - probe.slope - probe.curvature / 2
        size = max(abs(probe.curvature), self.rise)
        return -MOST_SHORTFALL * size <= excess <= MOST_EXCESS * size

    def _add(self, direction: _Direction) -> None:
        if not direction.fits:
            self.misfits += 1
        move = direction.move
        squared_length = self._length(move) ** 2
        slope = self.around.dot(self.around.gradient, move)
        if direction.is_flat:
            self.has_flat_direction = True
            # The curved directions already count the part of the gradient that they explain.
            own_slope = self.around.dot(self.model.residual(self.around.gradient), move)
            is_noise = -self.noise < direction.curvature < 0
            gain = _gain_on_segment(own_slope, 0.0 if is_noise else direction.curvature)
            self.flat_gain += gain
            if gain > max(self.target, self.noise):
                self._follow(move)
            self.model.add(move, move / self.units.D, squared_length or 1.0, is_curved=False)
            return
        self.expected = max(abs(direction.curvature) / squared_length, self.flat)
        if slope**2 > SYMMETRY_SHARE * self.target * abs(direction.curvature):
            self.weakest = min(self.weakest, self.expected)
        self.model.add(move, direction.slope_change, direction.curvature, is_curved=True)

    def _probe(self, move: Tensor) -> Probe | None:
        probe = self.around.probe(move)
        if self._gain_of(probe) > self._gain_of(self.best):
            self.best = probe
        return probe

    def _gain_of(self, probe: Probe | None) -> float:
        """What a probe surely gains. Within the values' noise, the gradients decide."""
        if probe is None:
            return 0.0
        by_gradients = probe.slope + probe.curvature / 2
        if abs(probe.change) <= self.noise:
            return -by_gradients if abs(by_gradients) <= 2 * self.noise else 0.0
        # Far along a symmetry, rounding inside the closure can fake a gain that no slope shows.
        steepest = min(probe.slope, probe.slope + probe.curvature)
        return -max(probe.change, steepest)

    def _descend(self) -> None:
        """Take the model's Newton steps while they gain, and then stretch the whole move."""
        here = self.around.x * 0
        gradient = self.around.gradient
        gained = 0.0
        for _ in range(MOST_STEPS):
            step, predicted = self.model.newton_step(gradient)
            probe = self._backtrack(here, step, predicted, gained)
            if probe is None:
                break
            here = probe.move
            gradient = probe.gradient
            gained = self._gain_of(probe)
        self._stretch(self.best)

    def _follow(self, move: Tensor) -> None:
        """Search downhill along a direction in which the model has no minimum."""
        is_uphill = self.around.dot(self.around.gradient, move) > 0
        self._stretch(self._probe(-move if is_uphill else move))

    def _stretch(self, probe: Probe | None) -> None:
        """Lengthen the probe's move for as long as the objective falls at its end, and gains."""
        for _ in range(SEARCH_TRIES):
            if probe is None or probe.slope + probe.curvature >= 0:
                return
            gained = self._gain_of(probe)
            probe = self._probe(SEARCH_FACTOR * probe.move)
            if self._gain_of(probe) <= max(gained, 0.0):
                return

    def _backtrack(
        self, here: Tensor, step: Tensor, predicted: float, gained: float
    ) -> Probe | None:
        """The first point along the step from ``here`` that gains more than ``gained``."""
        for _ in range(SEARCH_TRIES):
            if RISE_PER_GAIN * predicted <= min(self.rise, self.target):
                break
            probe = self._probe(here + step)
            if self._gain_of(probe) > gained:
                return probe
            step = step / SEARCH_FACTOR
            predicted /= SEARCH_FACTOR
        return None


def probe_rise(target: float, noise: float) -> float:
    """The change of the objective that a probe aims at."""
    fine = max(RISE_SHARE * target, RISE_NOISES * noise)
    return min(fine, RISE_PER_GAIN * max(target, noise))


def _gain_on_segment(slope: float, curvature: float) -> float:
    """The most that ``slope · t + curvature · t² / 2`` falls below zero for t from −1 to 1."""
    t = min(abs(slope) / curvature, 1.0) if curvature > 0 else 1.0
    return abs(slope) * t - curvature * t * t / 2
