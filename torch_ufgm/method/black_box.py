"""A problem known only through an oracle, whose answers are remembered and cross-checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .composite import Composite
from .cuts.memory import Memory
from .cuts.subproblem import Subproblem
from .step import Cut, Epoch, Point

ROUNDINGS = 4  # an oracle's value is trusted to this many units in the last place of its terms


class Oracle(Protocol):
    evaluations: int
    precision: float  # the machine epsilon of its answers

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), to be passed through ``read``, and a subgradient."""

    def read(self, *tensors: Tensor) -> np.ndarray: ...

    def gather(self, columns: Tensor) -> np.ndarray:
        """A matrix with a column for some entries of x, joined over shards."""


class BlackBox:
    def __init__(self, oracle: Oracle, space: Composite, capacity: int, like: Tensor) -> None:
        self.oracle, self.space = oracle, space
        self.memory = Memory(capacity, space, like, oracle.read) if capacity else None
        self.remembers = capacity > 0  # the run suspends this while F keeps changing
        self.last_failure = -math.inf  # the last call whose answer was not finite
        self.latest: Point | None = None  # the last finite answer
        self.steepness = 0.0  # the norm of its gradient
        self.contradicted = False  # the answers fit no one convex function
        self.negligible = 0.0  # contradictions up to this size pass as noise

    def evaluate(
        self, x: Tensor, epoch: Epoch | None, *scalars: Tensor
    ) -> tuple[Point, Sequence[float]]:
        F, g = self.oracle(x)
        memory = self.memory if self.remembers else None
        own = [F, self.space.value(x), g.dot(x), (g * x).abs_().sum(), g.dot(g)]
        if epoch:
            own += [g.dot(epoch.y.x), epoch.y.cut.slope.dot(x)]
        # Each centre costs a pass over the memory. Trials, which come with scalars, are checked
        # against every cut; a step from v follows x, and a first trial if that is rejected.
        centers = [x] if scalars or not epoch else []
        centers += [epoch.v] if epoch and not (scalars and epoch.A) else []
        staged = memory.stage(g, *centers) if memory else []
        read = self.oracle.read(torch.stack([*own, *scalars]), *staged)
        numbers = read[: len(own) + len(scalars)].tolist()
        value, psi, height, terms, squared_norm = numbers[:5]

        if not math.isfinite(value + terms + squared_norm) or math.isinf(psi):
            if memory:
                memory.abandon()
            self.last_failure = self.oracle.evaluations
            return Point(x, math.inf, 0.0, Cut(-math.inf, g, 0.0)), numbers[len(own) :]
        size = abs(value) + terms + (0.0 if math.isnan(psi) else abs(psi))
        cut = Cut(value - height, g, ROUNDINGS * self.oracle.precision * size)
        point = self.latest = Point(x, value, psi, cut)
        self.steepness = math.sqrt(squared_norm)
        if epoch:
            y = epoch.y
            excess = max(cut.offset + numbers[5] - y.F, y.cut.offset + numbers[6] - value)
            self.contradicted |= excess > self.tolerance(cut.error + y.cut.error)
        if memory:
            memory.commit(read[len(numbers) :], cut.offset, cut.error)
            if centers[0] is x:
                self._check_cuts(memory, point)
        return point, numbers[len(own) :]

    def tolerance(self, error: float | np.ndarray) -> float | np.ndarray:
        """How far a cut may overshoot a value before rounding no longer explains it."""
        return error * self.oracle.precision ** (-1 / 3) + self.negligible

    def _check_cuts(self, memory: Memory, point: Point) -> None:
        k = memory.count
        errors = memory.errors[:k] + point.cut.error
        excess = memory.offsets[:k] + memory.products(point.x).sum(0) - point.F - errors
        if excess.max() > 0:
            self.contradicted |= bool((excess > self.tolerance(errors)).any())
            memory.errors[:k] += np.maximum(excess, 0.0)  # certificates discount what was seen

    def descend(self, x: Point, v: Tensor, a: float, eps: float) -> tuple[Cut, Tensor]:
        cut, memory = x.cut, self.memory
        if memory and self.remembers:
            own = memory.find(x.cut)
            with np.errstate(all="ignore"):
                w, above = Subproblem(memory, self.space, v, a).solve(memory.weights, eps / 16, own)
            if np.isfinite(above).all():
                memory.weights[: len(w)] = w
                memory.touch(w)
            # The rate rests on the cut at x, so a mix that falls short of it is not used.
            if above[own] <= eps / 4 + x.cut.error:
                cut = memory.mix(w)
        return cut, self.space.mirror(v, cut.slope, a)

    def forget(self) -> None:
        self.contradicted = False
        if self.memory:
            self.memory.clear()

    def lengths(self, *vectors: Tensor) -> list[float]:
        return np.sqrt(self.oracle.read(*(torch.dot(x, x) for x in vectors))).tolist()
