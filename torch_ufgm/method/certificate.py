"""Lower bounds on the optimal value.

Every mix ℓ of cuts is below a convex F, so ``min (ℓ + Ψ)`` is below the optimal value. The memory
only suggests the mix: the bound is evaluated from the mixed slope itself, and is lowered by the
rounding of its terms.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .black_box import ROUNDINGS, BlackBox
from .cuts.subproblem import Subproblem
from .step import Cut, Epoch

FARSIGHT = 32  # the mix comes from a mirror step this many times the epoch's whole weight

Ball = tuple[Tensor, float] | None


class Certifier:
    def __init__(self, problem: BlackBox, like: Tensor) -> None:
        self.problem, self.space, self.oracle = problem, problem.space, problem.oracle
        self.eps = torch.finfo(like.dtype).eps
        self.free: Tensor | None = None  # the entries on which the slope must vanish, if any
        self.coercive = False  # min (ℓ + Ψ) can be finite
        if (mask := self.space.free(like)) is not None:
            free, held = self.oracle.read(mask.sum().to(like), (~mask).sum().to(like))
            rows = len(problem.memory.offsets) if problem.memory else 2
            self.coercive = held > 0 and free < rows
            if self.coercive and free:
                self.free = mask.nonzero().squeeze(1)

    def bound(self, epoch: Epoch, reach: float, target: float, ball: Ball) -> float:
        """A lower bound, or -inf. ``ball``, a centre and a radius, holds a minimiser."""
        memory, y = self.problem.memory, epoch.y
        if not memory:
            return self._best([epoch.model, y.cut], np.array([1.0, 0.0]), y.x, reach, ball)
        w, best = memory.proof_weights if memory.proof_weights.any() else memory.weights, -math.inf
        near = epoch.eps <= 16 * target  # until then, a rough mix will do
        tolerance = max(target, epoch.eps) / 16
        # On a bounded domain the slope must nearly vanish. At the end that takes a more exact
        # mix, from a step whose best length is found by trial.
        if longer := epoch.eps <= target and (ball or not self.space.quadratic):
            slope, size = self.problem.lengths(epoch.model.slope, y.x)
            reach, tolerance = min(reach, max(size, 1.0) / slope if slope else reach), target * 1e-6
        for power in range(1, 7 if longer else 2):
            with np.errstate(all="ignore"):
                subproblem = Subproblem(memory, self.space, y.x, FARSIGHT**power * reach)
                w, _ = subproblem.solve(w, tolerance, None if near else memory.newest)
            if not np.isfinite(w).all():
                break
            memory.touch(w)
            if power == 1:
                memory.proof_weights[:] = np.pad(w, (0, len(memory.offsets) - len(w)))
            bound = self._best([memory.mix(w)], w, y.x, reach, ball)
            best, worse = max(best, bound), bound < best
            if worse or y.objective - best <= target:
                break
        return best

    def _best(self, cuts: list[Cut], w: np.ndarray, y: Tensor, reach: float, ball: Ball) -> float:
        bounds = [self._on_ball(cut, y, reach, *ball) for cut in cuts if ball]
        if self.coercive:
            bounds += map(self._everywhere, cuts if self.free is None else self._levelled(cuts, w))
        return max(filter(math.isfinite, bounds), default=-math.inf)

    def _levelled(self, cuts: list[Cut], w: np.ndarray) -> list[Cut]:
        """A nearby mix with no slope on the free entries, if there is one."""
        assert self.free is not None
        if memory := self.problem.memory:
            slopes = memory.slopes[: memory.count].index_select(1, self.free)
        else:
            slopes = torch.stack([cut.slope[self.free] for cut in cuts])
        level = _level_weights(self.oracle.gather(slopes), w, self.eps)
        if level is None:
            return []
        cut = memory.mix(level) if memory else cuts[0].toward(cuts[1], float(level[1]))
        return [replace(cut, slope=cut.slope.index_fill(0, self.free, 0.0))]

    def _least(self, cut: Cut, x: Tensor, *scalars: Tensor) -> list[float]:
        """ℓ + Ψ at x, less rounding; then ``scalars``."""
        terms = cut.slope * x
        read = self.oracle.read(terms.sum(), terms.abs().sum(), self.space.value(x), *scalars)
        height, size, psi, *rest = read.tolist()
        rounding = cut.error + ROUNDINGS * self.eps * (size + abs(psi))
        return [cut.offset + height + psi - rounding, *rest]

    def _everywhere(self, cut: Cut) -> float:
        return self._least(cut, self.space.argmin(cut.slope))[0]

    def _on_ball(self, cut: Cut, y: Tensor, t: float, center: Tensor, radius: float) -> float:
        """A prox step gives a point p and a subgradient r of ℓ + Ψ there; follow r to the rim."""
        z = y.add(cut.slope, alpha=-t)
        p = self.space.prox(z, t)
        normal = (z - p) / t  # a subgradient of Ψ at p
        r = cut.slope + normal
        least, along, r2, normal2, z2 = self._least(
            cut, p, r.dot(center - p), r.dot(r), normal.dot(normal), z.dot(z)
        )
        # The prox is exact only for a neighbour of z, which moves both p and the normal.
        blur = ROUNDINGS * self.eps * math.sqrt(z2)
        rounding = blur * math.sqrt(normal2) + (blur / t * radius if self._active else 0.0)
        far = ROUNDINGS * self.eps * (abs(along) + radius * math.sqrt(r2))
        return least + along - radius * math.sqrt(r2) - rounding - far

    @property
    def _active(self) -> bool:
        return not all(block.absent for block in self.space.blocks)


def _level_weights(slopes: np.ndarray, w: np.ndarray, eps: float) -> np.ndarray | None:
    """Weights on the simplex near w with ``w @ slopes = 0`` to rounding, or None."""
    for rows in (w > 0, np.ones(len(w), dtype=bool)):
        while rows.any():
            scale = np.abs(slopes[rows]).max(0)
            system = np.vstack([(slopes[rows] / np.where(scale > 0, scale, 1)).T, rows[rows]])
            goal = np.append(np.zeros(len(scale)), 1.0)
            level = w[rows]
            for _ in range(2):  # the second pass refines the first
                level = level + np.linalg.lstsq(system, goal - system @ level, rcond=64 * eps)[0]
            if level.min() < 0:
                rows[rows] = level >= 0
                continue
            residual = np.abs(system @ level - goal)
            if (residual <= 64 * eps * (np.abs(system) @ level)).all():
                full = np.zeros(len(w))
                full[rows] = level / level.sum()
                return full
            break
    return None
