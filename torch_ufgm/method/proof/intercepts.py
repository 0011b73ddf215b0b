"""Entries that Ψ does not hold back. A bound needs a mix of cuts with no slope on them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...arrays import on_device
from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut
from ..steps.base import Tangent

LEVEL = 64  # a mixed slope counts as zero within this many units in the last place of its terms
CANCELLED = 8  # and within this many of the terms that cancel inside the closure's gradient
AIMS = 4  # tries at the last probe, each corrected by the one before


class Intercepts:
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

    def level(self, w: np.ndarray, floor: np.ndarray | float = 0.0) -> list[Cut]:
        """A mix of the memory's cuts near w with no slope on the entries, if there is one."""
        assert self.memory
        rows = self.memory.rows[: self.memory.count]
        slopes, _ = self.oracle.gather(rows.index_select(1, self.entries))
        level = level_weights(slopes, w, torch.finfo(rows.dtype).eps, floor)
        return [] if level is None else [self.flattened(self.memory.mix(level))]

    def surround(self, tangent: Tangent, target: float, settled: float) -> list[Cut]:
        """Such a mix from new calls: one along each entry, and one opposite them all.

        The first give the curvature among the entries. That places the last, so that the
        probes' slopes average to zero. Nothing is tried while moving the entries
        promises more than ``settled``.
        """
        memory, k, (base, diagonal) = self.memory, self.count, tangent
        assert memory
        eps = torch.finfo(base.x.dtype).eps
        vectors = torch.stack(
            [v.index_select(0, self.entries) for v in (base.x, base.cut.slope, diagonal)]
        )
        (x, slope, spread), ours = self.oracle.gather(vectors)
        if slope**2 @ spread > settled or self.most_probes >= memory.room:
            return []
        # A probe raises F by far less than the target, and by far more than its rounding.
        nudges = np.maximum(
            np.sqrt(spread * math.sqrt(target * base.cut.error) / 4), LEVEL * eps * np.abs(x)
        )
        if self.most_probes >= memory.limit:
            memory.reclaim()

        smoothed = base.smooth != base.F

        def probe(shares: np.ndarray) -> tuple[int, np.ndarray]:
            move = on_device((shares * nudges)[ours], base.x)
            point = self.evaluator.trial(
                base.x.index_add(0, self.entries, move), base, smoothed=smoothed
            ).point
            memory.keep(self.most_probes)
            return memory.newest, self._of(point.cut.slope)[0] if math.inf > point.F else slope

        rows, slopes = zip(*map(probe, np.eye(k)), strict=True)
        changes = (np.array(slopes) - slope).T
        # A gradient's terms are about as large as √(F × curvature), however well they cancel.
        floor = (
            CANCELLED
            * eps
            * np.sqrt(abs(base.F) * np.abs(changes.diagonal()) / np.where(nudges > 0, nudges, 1))
        )
        scale = np.abs(changes).max(1, initial=np.finfo(float).tiny)
        blur = max(LEVEL * eps, float((floor / scale).max()))
        shares, last, mean = np.zeros(k), slope, np.mean(slopes, 0)
        for _ in range(AIMS):
            shares -= np.linalg.lstsq(changes / scale[:, None], (last + mean) / scale, rcond=blur)[
                0
            ]
            row, last = probe(shares)
            w = np.zeros(memory.count)
            w[[r for r in rows if r < len(w)]], w[row] = 0.5 / k, 0.5
            if level := self.level(w, floor):
                return level
        return []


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
