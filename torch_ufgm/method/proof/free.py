"""Entries that Ψ does not hold back: intercepts, or all entries where there is no penalty.

A bound needs a mix of cuts with no slope on them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import on_device
from ...tensors.precision import widest
from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut, Point
from ..steps.base import Tangent
from ..tolerances import IN_NOISE, MINOR, ROUNDINGS
from .enclosure import enclosed

# A mixed slope counts as zero within this many units in the last place of its terms,
LEVEL = IN_NOISE * ROUNDINGS
CANCELLED = 8  # and within this many of the terms that cancel inside the closure's gradient
SHORTEST = 1000  # a probe is shortened by up to this factor to keep clear of other kinks
AIMS = 4  # tries at the last probe, each corrected by the one before


class FreeEntries:
    def __init__(self, evaluator: Evaluator, entries: Tensor, count: int) -> None:
        self.evaluator, self.oracle, self.memory = evaluator, evaluator.oracle, evaluator.memory
        self.entries, self.count = entries, count  # this shard's, and the number in all
        self.most_probes = count + AIMS

    def flattened(self, cut: Cut) -> Cut:
        """The cut with its slope on the entries struck out: a cut only if that was rounding."""
        return replace(cut, slope=cut.slope.index_fill(0, self.entries, 0.0))

    def _of(self, *rows: Tensor) -> np.ndarray:
        return self.oracle.gather(torch.stack([row.index_select(0, self.entries) for row in rows]))[
            0
        ]

    def level_pair(self, first: Cut, second: Cut) -> list[Cut]:
        eps = torch.finfo(first.slope.dtype).eps
        w = level_weights(self._of(first.slope, second.slope), np.array([1.0, 0.0]), eps)
        return [] if w is None else [self.flattened(first.toward(second, float(w[1])))]

    def level(self, w: np.ndarray) -> list[Cut]:
        """A mix of the memory's cuts near w with no slope on the entries, if there is one."""
        assert self.memory
        rows = self.memory.stored_slopes
        slopes, _ = self.oracle.gather(rows.index_select(1, self.entries))
        level = level_weights(slopes, w, torch.finfo(rows.dtype).eps)
        return [] if level is None else [self.flattened(self.memory.mix(level))]

    def surround(
        self, tangent: Tangent, target: float, settled: float
    ) -> Iterator[tuple[list[Cut], np.ndarray, np.ndarray]]:
        """Cuts from new calls, one along each entry and one opposite them all; their slopes on
        the entries; and the rounding of those.

        The first give the curvature among the entries. That places the last, so that it balances
        their mean. Nothing is tried while moving the entries promises
        more than ``settled``.
        """
        k, (base, diagonal, mode, room) = self.count, tangent
        eps = torch.finfo(base.x.dtype).eps
        vectors = [v.index_select(0, self.entries) for v in (base.x, base.cut.slope, diagonal)]
        (x, slope, spread), ours = self.oracle.gather(torch.stack(vectors))
        if not slope**2 @ spread <= settled:
            return
        # A probe raises F by far less than the target, and by far more than its rounding.
        rise = target * min(base.cut.error / target, 1.0) ** 0.25 / 4
        nudges = np.sqrt(spread * rise)
        if room is not None:
            nudges = self._of(room)[0].clip(nudges / SHORTEST, nudges)
        nudges = np.maximum(nudges, LEVEL * eps * np.abs(x))

        def probe(shares: np.ndarray) -> Cut:
            moved = base.x.index_add(0, self.entries, on_device((shares * nudges)[ours], base.x))
            point = self.evaluator.trial(moved, base, remember=False, mode=mode).point
            return point.cut if math.inf > point.F and not point.terms.faults else base.cut

        cuts = [probe(shares) for shares in np.eye(k)]
        slopes = self._of(*(cut.slope for cut in cuts))
        changes = (slopes - slope).T
        # A gradient's terms are about as large as √(objective × curvature), even if they cancel.
        curvature = np.abs(changes.diagonal()) / np.where(nudges > 0, nudges, 1)
        floor = CANCELLED * eps * np.sqrt((abs(base.F) + abs(base.psi)) * curvature)
        scale = np.abs(changes).max(1, initial=np.finfo(float).tiny)
        blur = max(LEVEL * eps, float((floor / scale).max()))
        aim = np.linalg.pinv(changes / scale[:, None], blur)
        shares, last = np.zeros(k), slope
        for _ in range(AIMS):
            with np.errstate(all="ignore"):  # an entry that no probe bends has no scale
                shares -= aim @ ((last + slopes.mean(0)) / scale)
            if not np.isfinite(shares).all():
                return
            (last,) = self._of((opposite := probe(shares)).slope)
            yield [*cuts, opposite], np.vstack([slopes, last]), floor

    def _balanced(self) -> np.ndarray:
        return np.append(np.full(self.count, 0.5 / self.count), 0.5)

    def level_by_probes(self, tangent: Tangent, target: float, settled: float) -> list[Cut]:
        like = tangent.point.x
        for cuts, slopes, floor in self.surround(tangent, target, settled):
            w = level_weights(slopes, self._balanced(), torch.finfo(like.dtype).eps, floor)
            if w is not None:
                slope = torch.zeros_like(like, dtype=widest(like))
                for share, cut in zip(w.tolist(), cuts, strict=True):
                    slope.add_(cut.slope, alpha=share)
                offset, error = w @ np.array([(cut.offset, cut.error) for cut in cuts])
                return [self.flattened(Cut(float(offset), slope.to(like), float(error)))]
        return []

    def enclose_by_probes(self, tangent: Tangent, target: float) -> float:
        """A lower bound, or -inf, if all entries are free."""
        for cuts, _, floor in self.surround(tangent, target, MINOR * target):
            slopes = torch.stack([cut.slope for cut in cuts])
            lows = np.array([cut.offset - cut.error for cut in cuts])
            bound = self._enclosed(slopes, lows, self._balanced(), tangent.point, target, floor)
            if bound > -math.inf:
                return bound
        return -math.inf

    def enclose(self, w: np.ndarray, y: Point, target: float) -> float:
        """The same from the memory's cuts, of which w is a nearly level mix."""
        assert self.memory
        lows = (self.memory.offsets - self.memory.errors)[: self.memory.count]
        return self._enclosed(self.memory.stored_slopes, lows, w, y, target, 0 * lows[:1])

    def _enclosed(
        self,
        slopes: Tensor,
        lows: np.ndarray,
        w: np.ndarray,
        y: Point,
        target: float,
        floor: np.ndarray,
    ) -> float:
        slopes = slopes.to(widest(slopes))
        x, guess = y.x.to(slopes), on_device(w, slopes)
        # A kink's slope is a sum of terms that would change F by its own size over x's length.
        terms = slopes.abs().T.mv(guess) + abs(y.F) / x.norm().clamp_min(1.0) / len(x) ** 0.5
        noise = CANCELLED * self.oracle.precision * terms + on_device(floor, slopes)
        return enclosed(slopes, slopes.mv(x) + on_device(lows, slopes), guess, noise, target / 8)


def level_weights(
    slopes: np.ndarray, w: np.ndarray, eps: float, floor: np.ndarray | float = 0.0
) -> np.ndarray | None:
    """Weights on the simplex near w with ``w @ slopes = 0`` to rounding and ``floor``, or None."""
    for rows in (w > 0, np.ones(len(w), dtype=bool)):
        while rows.any():
            scale = np.abs(slopes[rows]).max(0)
            scale[scale == 0] = 1.0
            system = np.vstack([(slopes[rows] / scale).T, rows[rows]])
            goal, slack = np.append(np.zeros(len(scale)), 1.0), np.append(floor / scale, 0.0)
            level, blur = w[rows], max(LEVEL * eps, slack.max())
            for _ in range(2):  # the second pass refines the first
                level = level + np.linalg.lstsq(system, goal - system @ level, rcond=blur)[0]
            if level.min() < 0:
                rows[rows] = level >= 0
                continue
            residual = np.abs(system @ level - goal)[:-1]
            if (
                level.sum() > 0.5
                and (residual <= (LEVEL * eps * (np.abs(system) @ level) + slack)[:-1]).all()
            ):
                full = np.zeros(len(w))
                full[rows] = level / level.sum()
                return full
            break
    return None
