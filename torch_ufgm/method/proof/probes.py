"""Closure calls around a smooth minimiser, whose slopes on the free entries enclose zero.

The free entries are the k entries that Ψ does not hold back. One probe along each gives slopes gᵢ
on them, and so the curvature among them, by finite differences. One more probe goes the opposite
way. Newton's method on that curvature places it so that its slope g satisfies

    g + (g₁ + … + gₖ) / k = 0.

The mix with half its weight on that probe, and the rest spread evenly, is then nearly level.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import on_device
from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut
from ..steps.base import Tangent
from .level import LEVEL_ULPS

# A gradient is trusted to this many units in the last place of the terms that cancel inside it.
# Raising it lets a larger slope count as level, and makes an enclosure need a wider margin.
CANCELLED_ULPS = 8

# A probe is shortened by up to this factor to keep clear of other kinks. Raising it avoids nearer
# kinks, and leaves the change of the slope closer to its rounding.
MOST_SHORTENING = 1000

# The tries at the opposite probe, each corrected by the one before. Raising it copes with a
# curvature that varies more, at one call for each.
OPPOSITE_TRIES = 4

# A probe should raise F by far less than the target, and by far more than F's rounding. It aims at
# RISE_SHARE · target · (rounding / target) ** RISE_POWER. Raising the share lengthens the probes,
# which weakens the bound.
RISE_SHARE = 1 / 4

# The power in that formula. Raising it shortens the probes, so rounding counts for more.
RISE_POWER = 0.25


class Surrounding(NamedTuple):
    """The k probes along the entries, and the opposite one, which comes last."""

    moves: list[np.ndarray]  # of the free entries
    cuts: list[Cut]  # empty unless they were to be kept
    slopes: np.ndarray  # on the free entries, one row for each probe
    rounding: np.ndarray  # of each column of the slopes

    def balanced_weights(self) -> np.ndarray:
        """The weights of the mix that the opposite probe was placed to make level."""
        count = len(self.moves) - 1
        return np.append(np.full(count, 0.5 / count), 0.5)


def on_entries(evaluator: Evaluator, indices: Tensor, *vectors: Tensor) -> np.ndarray:
    """A row for each vector: its entries at each shard's ``indices``, joined over the shards."""
    rows = torch.stack([vector.index_select(0, indices) for vector in vectors])
    joined, _ = evaluator.oracle.gather(rows)
    return joined


class Probes:
    """The probes around one tangent's point. Its arrays cover the free entries of all shards."""

    def __init__(
        self, evaluator: Evaluator, indices: Tensor, tangent: Tangent, target: float
    ) -> None:
        self.evaluator = evaluator
        self.indices = indices  # of this shard's free entries
        self.tangent = tangent
        self.target = target
        self.base = tangent.point
        self.eps = torch.finfo(self.base.x.dtype).eps
        vectors = (self.base.x, self.base.cut.slope, tangent.diagonal)
        rows = torch.stack([vector.index_select(0, indices) for vector in vectors])
        joined, own_columns = evaluator.oracle.gather(rows)
        self.x, self.slope, self.inverse_curvature = joined
        self.own_columns = own_columns  # where this shard's entries lie among all

    def surroundings(self, most_gain: float, keep_cuts: bool) -> Iterator[Surrounding]:
        """Make the probes, and yield them after each try at the opposite one.

        No call is made while moving the free entries promises to gain more than ``most_gain``.
        """
        is_settled = self.slope**2 @ self.inverse_curvature <= most_gain
        if not is_settled:
            return
        lengths = self._lengths()
        moves = list(np.diag(lengths))
        cuts = []
        rows = []
        for move in moves:
            cut = self.cut_at(move)
            rows.append(cut.slope.index_select(0, self.indices))
            if keep_cuts:
                cuts.append(cut)
        slopes, _ = self.evaluator.oracle.gather(torch.stack(rows))
        changes = (slopes - self.slope).T  # column i is what probe i did to the slope
        rounding = self._slope_rounding(changes, lengths)
        scale = np.abs(changes).max(1, initial=np.finfo(float).tiny)
        cutoff = max(LEVEL_ULPS * self.eps, float((rounding / scale).max()))
        inverse = np.linalg.pinv(changes / scale[:, None], cutoff)

        position = np.zeros(len(lengths))  # of the opposite probe, in units of the lengths
        opposite_slope = self.slope
        for _ in range(OPPOSITE_TRIES):
            with np.errstate(all="ignore"):  # an entry whose slope no probe changes has no scale
                position -= inverse @ ((opposite_slope + slopes.mean(0)) / scale)
            if not np.isfinite(position).all():
                return
            opposite_move = position * lengths
            opposite = self.cut_at(opposite_move)
            (opposite_slope,) = on_entries(self.evaluator, self.indices, opposite.slope)
            yield Surrounding(
                moves=[*moves, opposite_move],
                cuts=[*cuts, opposite] if keep_cuts else [],
                slopes=np.vstack([slopes, opposite_slope]),
                rounding=rounding,
            )

    def _lengths(self) -> np.ndarray:
        """The length of the probe along each entry."""
        relative_rounding = min(self.base.cut.error / self.target, 1.0)
        rise = self.target * relative_rounding**RISE_POWER * RISE_SHARE
        lengths = np.sqrt(self.inverse_curvature * rise)
        if self.tangent.room is not None:
            (room,) = on_entries(self.evaluator, self.indices, self.tangent.room)
            lengths = room.clip(lengths / MOST_SHORTENING, lengths)
        return np.maximum(lengths, LEVEL_ULPS * self.eps * np.abs(self.x))

    def cut_at(self, move: np.ndarray) -> Cut:
        """The cut from a call with the free entries moved; the base's if that call is of no use."""
        base = self.base
        x = base.x.index_add(0, self.indices, on_device(move[self.own_columns], base.x))
        point = self.evaluator.trial(x, base, remember=False, mode=self.tangent.mode).point
        is_usable = point.is_finite and not point.terms.faults
        return point.cut if is_usable else base.cut

    def _slope_rounding(self, changes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The rounding of a slope whose terms, which may cancel, are √(objective × curvature)."""
        curvature = np.abs(changes.diagonal()) / np.where(lengths > 0, lengths, 1)
        objective_size = abs(self.base.F) + abs(self.base.psi)
        return CANCELLED_ULPS * self.eps * np.sqrt(objective_size * curvature)
