"""The paper's method on the evaluator's calls: a line search around the step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...oracle.evaluator import Evaluator
from ...oracle.point import Cut, Point
from ...tolerances import MINOR
from .step import Epoch, attempt
from .subproblem import Subproblem

MAX_BACKTRACKS = 150  # a step 2⁻¹⁵⁰ times as long moves nothing, even in float64
# How many times as long as x a step may be. The subproblem of a memory turns stiff long before
# a projection loses its digits.
STRETCH_WITH_MEMORY = 1e4
PROJECTION_ACCURACY = 2e-4


class LineSearch:
    """A ``StepOracle``. With ``remembers``, its mirror steps use the memory of cuts."""

    def __init__(self, evaluator: Evaluator, remembers: bool, scale: float) -> None:
        self.evaluator, self.space, self.scale = evaluator, evaluator.space, scale
        self.memory = evaluator.memory if remembers else None
        self.remembers = self.memory is not None

    def evaluate(
        self, x: Tensor, epoch: Epoch, **scalars: Tensor
    ) -> tuple[Point, dict[str, float]]:
        # The memory is passed over just before a mirror step: that follows x, which comes with no
        # scalars, and the trial of a first step, if that fails.
        centers = [] if scalars and epoch.A else [x, epoch.v]
        answer = self.evaluator.trial(
            x, epoch.y, scalars=scalars, centers=centers, remember=self.remembers
        )
        if self.remembers:
            self.evaluator.update_roughness(epoch.y, answer)
        return answer.point, answer.scalars

    def descend(self, x: Point, v: Tensor, a: float, eps: float) -> tuple[Cut, Tensor]:
        cut, memory = x.cut, self.memory
        if memory:
            own = memory.find(x.cut, x.duals)
            with np.errstate(all="ignore"):
                subproblem = Subproblem(memory, self.space, v, a)
                w, above = subproblem.solve(memory.weights, MINOR * eps)
            if np.isfinite(above).all():
                memory.use_weights(w)
            # The rate rests on the cut at x, so a mix that falls short of it is not used.
            if above[own] <= eps / 4 + x.cut.error:
                cut = memory.mix(w)
        return cut, self.space.mirror(v, cut.slope, a)

    def step(self, epoch: Epoch, interrupted: Callable[[], bool]) -> tuple[Epoch, int]:
        """The epoch after an accepted step, or as far as it got; and the trials rejected."""
        for rejected in range(MAX_BACKTRACKS):
            following = attempt(self, epoch)
            if following.steps > epoch.steps:
                return replace(following, L=max(following.L, self._least_L(following))), rejected
            epoch = following
            if interrupted():
                return epoch, rejected + 1
        return replace(epoch, L=epoch.L / 2**MAX_BACKTRACKS), MAX_BACKTRACKS

    def _least_L(self, epoch: Epoch) -> float:
        """Where every step is accepted, L must not sink until steps overflow or blur a prox."""
        finfo, space = torch.finfo(epoch.v.dtype), self.space
        least = max(finfo.eps**2 * epoch.y.gradient_norm / self.scale, math.sqrt(finfo.tiny))
        if space.quadratic or (space.separable and not self.remembers):
            return least
        stretch = STRETCH_WITH_MEMORY if self.remembers else PROJECTION_ACCURACY / finfo.eps
        slope, size = self.evaluator.lengths(epoch.model.slope, epoch.y.x)
        return max(least, slope / max(size, self.scale) / stretch)
