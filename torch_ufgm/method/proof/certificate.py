"""Lower bounds on the optimal value.

Every mix ℓ of cuts is below a convex F, so ``min (ℓ + Ψ)`` is below the optimal value. The memory
only suggests the mix: the bound is evaluated from the mixed slope itself, and is lowered by the
rounding of its terms.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from ..oracle.evaluator import Evaluator
from ..oracle.point import Cut, Point
from ..steps.base import Tangent
from ..steps.paper.subproblem import Subproblem
from ..tolerances import MINOR, MOST_UNKNOWNS, ROUNDINGS
from .free import FreeEntries

FARSIGHT = 32  # with a ridge, the mix comes from a mirror step this many times the method's own
CLIMB = 6  # otherwise from steps that grow by this factor, until the slope nearly vanishes
RUNGS = 6  # times that the first is applied, or the square of the second
EXACT = 1e-4  # of the target: the accuracy of those last solves
SCALING_COST = 1 / 4  # the share of the target that a scaled-down penalty may cost
MOST_SCALING = 1e-2  # and the share of the penalty that it may take off

Ball = tuple[Tensor, float] | None  # a centre, and a radius that holds a minimiser


class Certifier:
    def __init__(self, evaluator: Evaluator, like: Tensor) -> None:
        self.evaluator, self.space, self.oracle = evaluator, evaluator.space, evaluator.oracle
        self.memory, self.eps = evaluator.memory, torch.finfo(like.dtype).eps
        self.intercepts: FreeEntries | None = None
        self.duals: Tensor | None = None  # the constraints' multipliers in the last bound's mix
        self.possible = False  # min (ℓ + Ψ) can be finite
        self.unpenalised = False  # Ψ is zero, and the problem is small enough to enclose
        if (mask := self.space.free(like)) is not None:
            free, held = self.evaluator.numbers(mask.sum().to(like), (~mask).sum().to(like))
            self.possible = held > 0 and free < (self.memory.capacity if self.memory else 2)
            self.unpenalised = (
                not held and free <= MOST_UNKNOWNS and bool(self.memory) and self.oracle.alone
            )
            if (self.possible or self.unpenalised) and free:
                self.intercepts = FreeEntries(evaluator, mask.nonzero().squeeze(1), round(free))
        # Beside a norm or a cone, that minimum is finite only for slopes in its dual set.
        self.needs_dual_feasibility = self.possible and not all(
            b.outgrows_slopes for b in self.space.blocks
        )
        inward = (
            self.space.join(lambda b, x: b.inward(x), like) if self.needs_dual_feasibility else None
        )
        self.inward = inward if inward is not None and evaluator.lengths(inward)[0] else None

    def scaled_down(self, y: Point, target: float) -> Composite:
        """Ψ, eased so that the slope at its minimiser lies strictly inside Ψ's dual set."""
        if not self.needs_dual_feasibility or math.isnan(y.psi):
            return self.space
        weight = 1 - min(
            SCALING_COST * target / abs(y.psi) if y.psi else MOST_SCALING, MOST_SCALING
        )
        tilt = None
        if (inward := self.inward) is not None:
            (depth,) = self.evaluator.numbers(inward.dot(y.x - self.space.argmin(inward)))
            tilt = inward * (SCALING_COST * target / depth if depth > 0 else 0.0)
        blocks = [
            b.scaled_down(weight, None if tilt is None else b.part(tilt)) for b in self.space.blocks
        ]
        return Composite(blocks, self.space.size)

    def from_cuts(self, cuts: list[Cut], y: Tensor, step: float, ball: Ball) -> float:
        """A lower bound, or -inf, from one cut or a mix of two."""
        level = self.intercepts.level_pair(*cuts) if self.intercepts and cuts[1:] else []
        return self._best(cuts, level if self.intercepts else cuts, y, step, ball)

    def from_memory(
        self, y: Point, step: float, accuracy: float, target: float, ball: Ball
    ) -> float:
        """A lower bound, or -inf. ``step`` and ``accuracy`` are those that the method works at."""
        memory = self.memory
        if not (memory and memory.count):
            return -math.inf
        self.evaluator.check_cuts(memory, y, y)  # the subproblem needs those products anyway
        space, w, best = self.scaled_down(y, target), memory.weights, -math.inf
        last = accuracy <= target
        exact = last and (ball or self.unpenalised or not self.space.quadratic)
        tolerance = EXACT * target if exact else MINOR * max(target, accuracy)
        far = None
        for length in self._ladder(step, last, ball):
            with np.errstate(all="ignore"):
                w, above = Subproblem(memory, space, y.x, length).solve(w, tolerance)
            if not np.isfinite(w).all():
                break
            memory.touch(w)
            mix = [memory.mix(w)]
            level = self.intercepts.level(w) if self.intercepts and self.possible else mix
            bound = self._best(mix, level, y.x, length, ball)
            if self.intercepts and self.unpenalised and self.intercepts.count < memory.count:
                bound = max(bound, self.intercepts.enclose(w, y, target))
            if bound > best:
                self.duals = memory.mixed_duals(w)
            best, worse = max(best, bound), bound < best
            lost = not above.max() <= max(target, accuracy)  # the solve did not get there
            far = far if lost else (mix[0].slope, length)
            if worse or lost or y.objective - best <= target:
                break
            if best > -math.inf:  # scaling costs more if Ψ is larger at another minimiser
                space = self.scaled_down(y, target**2 / (2 * (y.objective - best)))
        if last and self.needs_dual_feasibility and best == -math.inf and far:
            # The cuts leave the scaled-down problem unbounded, so call where it runs off.
            self.evaluator.trial(space.mirror(y.x, *far), y)
        return best

    def _ladder(self, step: float, last: bool, ball: Ball) -> list[float]:
        """The mirror steps whose mixes are tried.

        With a ridge one long step is a quadratic program, and best started from the last such.
        Newton's method for the rest does well only from the mix of a step not much shorter.
        """
        if self.space.quadratic:
            # Where no ridge holds x back, only a long step makes the mixed slope nearly vanish.
            climbs = last and (ball or (self.intercepts and self.possible))
            return [step * FARSIGHT**rung for rung in range(1, RUNGS + 1 if climbs else 2)]
        return [step * CLIMB**rung for rung in range(2 * RUNGS if last else 1)]

    def from_probes(self, tangent: Tangent, target: float) -> float:
        """A lower bound, or -inf, from calls around a smooth minimiser, if they look worth it."""
        point = tangent.point
        assert self.intercepts
        if self.unpenalised:
            return self.intercepts.enclose_by_probes(tangent, target)
        flat = self.intercepts.flattened(point.cut).slope
        (height,) = self.evaluator.numbers(flat.dot(point.x))
        hoped = self._everywhere(
            Cut(point.F - point.terms.linearisation_error - height, flat, point.cut.error)
        )
        if not point.objective - hoped <= target / 2:
            return -math.inf
        # Levelling shifts the other slopes. Beside a norm, they must stay in its dual set.
        settled = SCALING_COST * target
        if self.needs_dual_feasibility:
            share = min(settled / (abs(point.F) + abs(point.psi) + target), 1)
            settled *= MINOR * share / self.intercepts.count
        return self._best(
            [], self.intercepts.level_by_probes(tangent, target, settled), point.x, 1.0, None
        )

    def _best(self, cuts: list[Cut], level: list[Cut], y: Tensor, step: float, ball: Ball) -> float:
        bounds = [self._on_ball(cut, y, step, *ball) for cut in cuts if ball]
        bounds += [self._everywhere(cut) for cut in level if self.possible]
        return max(filter(math.isfinite, bounds), default=-math.inf)

    def _least(self, cut: Cut, x: Tensor, *scalars: Tensor) -> list[float]:
        """ℓ + Ψ at x, less rounding, or -inf if x is not finite; then ``scalars``."""
        terms, psi = cut.slope * x, self.space.value(x.nan_to_num(0.0, 0.0, 0.0))
        height, size, value, *rest = self.oracle.read(
            terms.sum(), terms.abs().sum(), psi, *scalars
        ).tolist()
        least = cut.offset + height + value - cut.error - ROUNDINGS * self.eps * (size + abs(value))
        return [least if math.isfinite(least) else -math.inf, *rest]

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
        active = not all(block.is_zero for block in self.space.blocks)
        rounding = blur * math.sqrt(normal2) + (blur / t * radius if active else 0.0)
        far = ROUNDINGS * self.eps * (abs(along) + radius * math.sqrt(r2))
        return least + along - radius * math.sqrt(r2) - rounding - far
