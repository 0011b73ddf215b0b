"""Finds each entry's own units: an estimate D of the inverse of the Hessian's diagonal.

If a probe p changes the gradient by Δ, then ``Δᵢ² / ⟨p, Δ⟩`` is at most the Hessian's entry Hᵢᵢ,
and for a random p of the right proportions it is about ``Hᵢᵢ / n``. An entry for which it is far
smaller has moved too little. So D is replaced by the geometric mean of itself and the new estimate,
until no entry lags. This is a stochastic equilibration, and takes a few calls whatever the size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered_off_zero
from ..composite import Composite
from .neighbourhood import Neighbourhood, Probe

# The random probes in one round. With two, an entry rarely lags by chance. Raising it makes the
# units more exact, and each round dearer.
PROBES_PER_ROUND = 2

# The most rounds. Each takes the square root of the units' error. Raising it serves entries whose
# scales differ by more than about 10¹².
MOST_ROUNDS = 6

# An entry lags if its estimate is below the mean by this factor, times the number of entries.
# Raising it ends the rounds sooner, with rougher units.
LAG = 100

# One round changes an entry's D by at most this factor. Raising it reaches far scales sooner, and
# sends entries with no curvature further.
MOST_CHANGE = 1e6

# A probe serves if its rise is within this factor of the one that is aimed at. Raising it saves
# calls, and lets more rounding or more change of curvature into the units.
RISE_RANGE = 1e3

# The tries at a probe's length. Raising it finds the length from a worse first guess.
TRIES = 6

# One try changes that length by at most this factor. Raising it risks more overflows.
MOST_STRETCH = 1e3

# No probe is longer than this many times the point, or than so many times the run's own scale.
# Raising it looks further across a plateau.
FARTHEST = 16


class Units(NamedTuple):
    D: Tensor  # a move p with Σ pᵢ² / Dᵢ = 1 has a curvature of about 1
    stiffest: float  # about the largest curvature of such a move
    are_uneven: bool = False  # the entries' scales differ by orders of magnitude


def equilibrate(around: Neighbourhood, rise: float, L: float, scale: float) -> Units | None:
    """The units at moves that raise F by about ``rise``. None if no such move is finite.

    ``L`` is a first guess at the curvature, and ``scale`` is a typical length of x.
    """
    size = around.space.size
    longest = FARTHEST * max(math.sqrt(around.dot(around.x, around.x)), scale)
    D = torch.full_like(around.x, min(1 / L, longest**2 / rise))
    are_uneven = False
    for round_ in range(MOST_ROUNDS):
        estimates = torch.zeros_like(D)  # of Dᵢ Hᵢᵢ / n, summed over the round's probes
        for seed in range(PROBES_PER_ROUND * round_, PROBES_PER_ROUND * (round_ + 1)):
            pattern = scattered_off_zero(D, seed) * math.sqrt(2 * rise / size)
            probe, stretch = _probe_of_about(rise, around, pattern * D.sqrt(), longest)
            if probe is None:
                return None
            D = D * stretch**2
            slope_change = probe.gradient - around.gradient
            estimates += D * slope_change.square() / max(abs(probe.curvature), rise / RISE_RANGE)
        total, lag = _total_and_lag(around, estimates)
        if lag <= LAG * size:
            break
        are_uneven = True
        # An entry with neither a slope nor a curvature has no units, and keeps what it has.
        is_dead = (estimates == 0) & (around.gradient == 0)
        factors = (total / size / estimates).sqrt().clamp(1 / MOST_CHANGE, MOST_CHANGE)
        D = D * factors.masked_fill(is_dead, 1.0)
    stiffest = max(total / PROBES_PER_ROUND, 1.0)
    return Units(D, stiffest, are_uneven)


def _probe_of_about(
    rise: float, around: Neighbourhood, move: Tensor, longest: float
) -> tuple[Probe | None, float]:
    """A probe along the move with about this rise, and the multiple of the move that has it."""
    most = max(longest / math.sqrt(around.dot(move, move)), 1.0)
    stretch = 1.0
    probe = None
    for _ in range(TRIES):
        latest = around.probe(stretch * move)
        if latest is None:
            if probe:
                break
            stretch /= math.sqrt(MOST_STRETCH)
            continue
        probe = latest
        shortfall = 2 * rise / abs(probe.curvature) if probe.curvature else math.inf
        factor = min(max(math.sqrt(shortfall), 1 / MOST_STRETCH), MOST_STRETCH)
        is_last = 1 / RISE_RANGE <= shortfall <= RISE_RANGE or (stretch >= most and factor > 1)
        stretch = min(stretch * factor, most)
        if is_last:
            break
    return probe, stretch


def _total_and_lag(around: Neighbourhood, estimates: Tensor) -> tuple[float, float]:
    """The estimates' sum, and their mean over the least that matters. That is 0 if all are 0."""
    matters = (estimates > 0) | (around.gradient != 0)
    inverses = estimates.reciprocal().where(matters, 0.0).nan_to_num(posinf=math.inf)
    padded = torch.cat([inverses, inverses.new_zeros(1)])  # a shard may be empty
    largest = around.evaluator.oracle.largest(padded.amax())
    total, inverse = around.evaluator.numbers(estimates.sum(), largest)
    return total, (total / around.space.size * inverse if total else 0.0)


def prox_steps(space: Composite, units: Units) -> Tensor:
    """Safe steps for Ψ's prox. One that ties entries together, or a user's own, takes just one."""
    return space.join(
        lambda block, part: part if block.separable and block.trusted else _least(part),
        units.D / units.stiffest,
    )


def _least(values: Tensor) -> Tensor:
    return values.amin().expand_as(values) if values.numel() else values
