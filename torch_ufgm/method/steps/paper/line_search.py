"""The line search of the paper's Algorithm 1: double L until a trial passes the test of line 4.

``step.attempt`` is the mathematics of one trial. This file repeats it, and supplies it with closure
calls and with mirror steps, which may use the memory of cuts. It also keeps L above a floor.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...oracle.evaluator import Answer, Evaluator
from ...oracle.point import Point
from ...tolerances import MINOR
from .step import Epoch, MirrorStep, attempt
from .subproblem import Subproblem

# The trials that one line search may reject. A step 2⁻¹⁵⁰ times as long moves nothing, even in
# float64, so raising it only spends more calls before the search is found to be stuck.
MAX_BACKTRACKS = 150

# With a memory, a gradient step may be this many times as long as x. Raising it makes the
# subproblem ill-conditioned, which happens long before a projection loses its digits.
MAX_RELATIVE_STEP_WITH_MEMORY = 1e4

# With no memory, the rounding of a gradient step may be this share of the length of x. Raising it
# allows longer steps, whose projections are less exact.
PROJECTION_ACCURACY = 2e-4

# At the mirror step's end, a mean of cuts may lie this share of eps below the cut at x. Raising it
# accepts rougher solutions of the subproblem, and breaks the promise of ``mirror_step``.
MAX_CUT_SHORTFALL = 1 / 4


class LineSearchResult(NamedTuple):
    """How one line search ended."""

    epoch: Epoch  # after the accepted step, or with the L that was reached if there was none
    rejected: int  # the trials that failed the test


class LineSearch:
    """Takes the paper's steps on the evaluator's closure. It is a ``StepOracle``."""

    def __init__(self, evaluator: Evaluator, scale: float, use_memory: bool) -> None:
        self.evaluator = evaluator
        self.space = evaluator.space
        self.scale = scale  # the length of x₀, or 1
        self.memory = evaluator.memory if use_memory else None
        self.remembers = self.memory is not None

    def step(self, epoch: Epoch, interrupted: Callable[[], bool]) -> LineSearchResult:
        """Make trials until one is accepted, or until ``interrupted()`` holds after a rejection."""
        for rejected in range(MAX_BACKTRACKS):
            following = attempt(self, epoch)
            if following.steps > epoch.steps:
                least_L = self._least_L(following)
                if least_L > following.L:
                    following = replace(following, L=least_L)
                return LineSearchResult(following, rejected)
            epoch = following
            if interrupted():
                return LineSearchResult(epoch, rejected + 1)
        first_L = epoch.L / 2**MAX_BACKTRACKS
        return LineSearchResult(replace(epoch, L=first_L), MAX_BACKTRACKS)

    def evaluate(self, x: Tensor, epoch: Epoch, **scalars: Tensor) -> Answer:
        """Call the closure at x, and fetch the ``scalars`` from the device in the same wait."""
        # A mirror step needs the cuts' products with its center, which are fetched with the call
        # before it. That is the paper's x, which comes with no scalars, or a first step's y⁺.
        precedes_mirror_step = not scalars or epoch.A == 0
        centers = [x, epoch.v] if precedes_mirror_step else []
        answer = self.evaluator.trial(
            x, epoch.y, scalars=scalars, centers=centers, remember=self.remembers
        )
        if self.remembers:
            self.evaluator.update_roughness(epoch.y, answer)
        return answer

    def mirror_step(self, x: Point, v: Tensor, a: float, eps: float) -> MirrorStep:
        """Return the step from v along the best mean of the memory's cuts, or the cut at x."""
        cut = x.cut
        memory = self.memory
        if memory:
            row_of_x = memory.find(x.cut, x.duals)
            with np.errstate(all="ignore"):
                solution = Subproblem(memory, self.space, v, a).solve(memory.weights, MINOR * eps)
            if np.isfinite(solution.excess).all():
                memory.use_weights(solution.weights)
            # The convergence rate rests on the cut at x, so a mean far below that is not used.
            if solution.excess[row_of_x] <= MAX_CUT_SHORTFALL * eps + x.cut.error:
                cut = memory.mix(solution.weights)
        return MirrorStep(cut, self.space.mirror(v, cut.slope, a))

    def _least_L(self, epoch: Epoch) -> float:
        """Return the floor on L, which matters where every trial is accepted.

        Below it, steps would overflow, or be so long that a prox loses its digits.
        """
        finfo = torch.finfo(epoch.v.dtype)
        space = self.space
        against_overflow = max(
            finfo.eps**2 * epoch.y.gradient_norm / self.scale, math.sqrt(finfo.tiny)
        )
        long_steps_are_exact = space.quadratic or (space.separable and not self.remembers)
        if long_steps_are_exact:
            return against_overflow
        if self.remembers:
            max_relative_step = MAX_RELATIVE_STEP_WITH_MEMORY
        else:
            max_relative_step = PROJECTION_ACCURACY / finfo.eps
        slope_norm, y_norm = self.evaluator.lengths(epoch.model.slope, epoch.y.x)
        return max(against_overflow, slope_norm / max(y_norm, self.scale) / max_relative_step)
