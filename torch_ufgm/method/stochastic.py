"""The step for a closure that draws a new sample at every call.

It has the shape of the paper's step: a gradient between y and v, a prox step for v, and y an
average of the v's. The step size is DoWG's (Khaled, Mishchenko and Jin), taken entry by entry, and
the averaging is that of Defazio and others' schedule-free method. No rate is proved for this mix.
Nothing here waits for the device.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..prox.block import Block
from .context import Context
from .notices import Notice

TOWARD_V = 0.1  # the gradient is taken this far from y
FIRST_DISTANCE = 1e-6  # of x's size, or of 1. The guess at the distance to go can only grow
FLOOR = 1e-6  # of the mean: entries that have had no gradient yet must not take endless steps
CHECK_EVERY = 32  # steps, between looks at whether F has settled
AGREEMENTS = 3  # F has settled once this many steps in a row repeat its value and gradient
REPEATABLE = 64  # units in the last place
LAST_STEP = 0.1  # the closing step is as long as this share of all the others together


class Stochastic:
    def __init__(self, context: Context, x: Tensor) -> None:
        self.oracle, self.space = context.evaluator.oracle, context.evaluator.space
        self.total, self.warn, self.finfo = self.oracle.total, context.warn, torch.finfo(x.dtype)
        self.watches = context.options.stochastic == "auto"
        self.origin, self.y, self.v = x, x.clone(), x.clone()
        self.squares = torch.zeros_like(x)  # of the gradients, each weighted by its r²
        self.r = FIRST_DISTANCE * (1 + (self.total(x.dot(x)) / self.space.size).sqrt())
        self.steps = 0
        self.mean = None if self.space.quadratic else torch.zeros_like(x)  # of the gradients
        self.loss = x.new_full((), math.nan)  # of the last batch
        self.psi: Tensor | None = None  # kept up only where it takes all ranks to compute
        self.skipped = x.new_zeros(())  # batches whose gradient was not finite
        # While F is being watched: the point, the loss and gradient's size there, and the repeats.
        self.watched: Tensor | None = None
        self.answer: list[float] = []
        self.agreements = 0
        self._work = torch.empty_like(x)  # at a large size, a new vector costs more than a pass
        self._plain = all(block.absent for block in self.space.blocks)

    @property
    def settled(self) -> bool:
        return self.agreements >= AGREEMENTS

    def step(self) -> None:
        x = (
            torch.lerp(self.y, self.v, TOWARD_V, out=self._work)
            if self.watched is None
            else self.watched
        )
        loss, g = self.oracle(x)
        if self.oracle.refusal:
            raise self.oracle.refusal
        size = self.total(g.dot(g))
        self.loss = self.oracle.agree(loss)
        if self.watches and (
            self.watched is not None or self.steps % CHECK_EVERY == CHECK_EVERY - 1
        ):
            self._watch(x, size)
        k = self.steps + 1
        share: float | Tensor = 6 * k / ((k + 1) * (2 * k + 1))  # of v in the mean weighted by k²
        r = self.r
        if not g.is_cpu:  # a branch would wait for the device, so the step is given no weight
            finite = size.isfinite()
            g, r, share = g.where(finite, 0.0), r * finite, share * finite.to(g.dtype)
            self.skipped += ~finite
        elif not math.isfinite(size):
            self.warn(Notice.SKIPPED)
            return
        if self.mean is not None:
            self.mean.lerp_(g, share)
        self.squares.addcmul_(g.mul_(r), g)
        h, mass = self._metric()
        if self._plain:
            self.v.addcdiv_(g.mul_(r), h, value=-1)
        else:
            self.v = self._prox_step(self.v, g, h, r, r)
        self.y.lerp_(self.v, share)
        distances = torch.sub(self.v, self.origin, out=g).square_()
        self.r = self.r.fmax(self.total(h.dot(distances)).div_(mass).sqrt_())
        self.steps = k
        if self.oracle.shards > 1:
            self.psi = self.total(self.space.value(self.y))

    def objective(self) -> float:
        """The last batch's loss, plus Ψ. It waits for the device, but for no other rank."""
        psi = self.space.value(self.y) if self.psi is None else self.psi
        loss, psi, skipped = torch.stack([self.loss, psi, self.skipped]).tolist()
        if skipped:
            self.warn(Notice.SKIPPED)
        return loss if math.isnan(psi) else loss + psi

    def _metric(self) -> tuple[Tensor, Tensor]:
        """The step sizes are r² / h. Also the sum of h."""
        h = torch.sqrt(self.squares, out=self._work)
        mass = self.total(h.sum())
        return h.add_(mass, alpha=FLOOR / self.space.size).clamp_min_(self.finfo.tiny**0.5), mass

    def _prox_step(self, v: Tensor, slope: Tensor, h: Tensor, scale: Tensor, r: Tensor) -> Tensor:
        """From v against ``slope / r``, with step sizes ``scale · r / h``."""

        def rule(block: Block, v: Tensor, slope: Tensor, h: Tensor) -> Tensor:
            t = scale / (h if block.separable else h.mean())  # tied entries need one step size
            return block.prox(v.addcmul(t, slope, value=-1), t.mul_(r))

        return self.space.join(rule, v, slope, h)

    def _watch(self, x: Tensor, size: Tensor) -> None:
        """Ask at one point in successive steps. A flat answer could come from any batch."""
        before, self.answer = self.answer, torch.stack([self.loss, size, self.skipped]).tolist()
        if self.answer.pop():
            self.warn(Notice.SKIPPED)
        if self.watched is None:
            self.watched, self.agreements = x.clone(), 0
        elif self.answer[1] > 0 and all(
            math.isclose(*pair, rel_tol=REPEATABLE * self.oracle.precision)
            for pair in zip(before, self.answer, strict=True)
        ):
            self.agreements += 1
        else:
            self.watched, self.agreements = None, 0

    def adopt(self, x: Tensor) -> None:
        """Go on from edited parameters. The step sizes stay, as a loop may edit at every step."""
        edited = x != self.y
        self.v = self.space.start(x.where(edited, self.v))
        self.y, self.watched = self.space.start(x).clone(), None

    def polish(self) -> None:
        """An average has no exact zeros. A long prox step along the mean gradient gives them."""
        if self.mean is not None and self.steps:
            scale = max(LAST_STEP * self.steps, 1) * self.r
            self.y = self._prox_step(self.y, self.mean * self.r, self._metric()[0], scale, self.r)
