"""The step for a closure that draws a new sample at every call.

It has the shape of the paper's step: a gradient between y and v, a prox step for v, and y an
average of the v's. The step size is DoWG's (Khaled, Mishchenko and Jin), taken entry by entry, and
the averaging is that of Defazio and others' schedule-free method. No rate is proved for this mix.
Nothing here waits for the device.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...prox.block import Block
from ..context import Context
from ..notices import Notice
from ..saved import Record, keys, put, taken

TOWARD_V = 0.1  # the gradient is taken this far from y
FIRST_DISTANCE = 1e-6  # of x's size, or of 1. The guess at the distance to go can only grow
FLOOR = 1e-6  # of the mean: entries that have had no gradient yet must not take endless steps
CHECK_EVERY = 32  # steps, between looks at whether F has settled
AGREEMENTS = 3  # F has settled once this many steps in a row repeat its value and gradient
REPEATABLE = 64  # units in the last place
LAST_STEP = 0.1  # the closing step is as long as this share of all the others together
SQUARES = 3  # k times a mean weighted by k² gives the newest term this weight

KEYS = keys("steps answer agreements")
NUMBERS = ("r", "loss", "skipped")  # these may live on the device

Number = float | Tensor


def _add_product(add: Callable[..., Tensor], first: Tensor, second: Tensor, factor: Number) -> None:
    if isinstance(factor, Tensor):
        add(first * factor, second)
    else:
        add(first, second, value=factor)


def _clamped(value: Number, least: Number, most: float) -> Number:
    if isinstance(value, Tensor):
        return value.clamp_min(least).clamp_max(most)
    return min(max(value, float(least)), most)


class Stochastic:
    def __init__(self, context: Context, x: Tensor) -> None:
        self.oracle, self.space = context.evaluator.oracle, context.evaluator.space
        self.total, self.warn, self.finfo = self.oracle.total, context.warn, torch.finfo(x.dtype)
        self.watches = context.options.stochastic == "auto"
        self.origin, self.y, self.v = x, x.clone(), x.clone()
        self.squares = torch.zeros_like(x)  # of the gradients, each weighted by its r²
        self.r = FIRST_DISTANCE * (1 + (self._sum(x.dot(x)) / self.space.size) ** 0.5)
        self.steps = 0
        plain = all(b.curvature is not None and not b.pulls for b in self.space.blocks)
        self.mean = None if plain else torch.zeros_like(x)  # of the gradients, for ``polish``
        self.loss = x.new_full((), math.nan)  # of the last batch
        self.psi: Tensor | None = None  # kept up only where it takes all ranks to compute
        self.skipped = x.new_zeros(())  # batches whose gradient was not finite
        # While F is being watched: the point, the loss and gradient's size there, and the repeats.
        self.watched: Tensor | None = None
        self.answer: list[float] = []
        self.agreements = 0
        self._work = torch.empty_like(x)  # at a large size, a new vector costs more than a pass
        self._farthest = self.finfo.max**0.25  # on an endless slope, r²g² must not overflow
        self._ridges = [(b, b.curvature) for b in self.space.blocks if b.curvature]

    @property
    def settled(self) -> bool:
        return self.agreements >= AGREEMENTS

    def step(self) -> None:
        x = self.watched
        loss, g = self.oracle(
            torch.lerp(self.y, self.v, TOWARD_V, out=self._work) if x is None else x
        )
        if self.oracle.refusal:
            raise self.oracle.refusal
        self.loss, size = self.oracle.agree(loss), self.total(g.dot(g))
        if self.watches and (x is not None or self.steps % CHECK_EVERY == CHECK_EVERY - 1):
            self._watch(size)
        k = self.steps + 1
        share: Number = 6 * k / ((k + 1) * (2 * k + 1))  # of v in the mean weighted by k²
        r2 = self.r * self.r
        if not g.is_cpu:  # a branch would wait for the device, so the step is given no weight
            finite = size.isfinite().to(g.dtype)
            g, r2, share = g.where(finite > 0, 0.0), r2 * finite, share * finite
            self.skipped += 1 - finite
        elif not math.isfinite(size):
            self.warn(Notice.SKIPPED)
            return
        # Weighted like y, so that the large gradients of the start do not hold back the end.
        self.squares *= (k / (k + 1)) ** 2
        h = self._ridge_step(g, r2) if self.mean is None else self._general_step(g, r2, share)
        self.y.lerp_(self.v, share)
        distances = torch.sub(self.v, self.origin, out=g).square_()
        # Entries that a prox holds still must not slow the others.
        mass = self._sum(h.sum() if self.mean is None else h.dot(distances.sign()))
        travelled = (self._sum(h.dot(distances)) / (mass + self.finfo.tiny)) ** 0.5
        self.r, self.steps = _clamped(travelled, self.r, self._farthest), k
        if self.oracle.shards > 1:
            self.psi = self.total(self.space.value(self.y))

    def _sum(self, part: Tensor) -> Number:
        """On the CPU nothing is waited for, and plain numbers are quicker."""
        return self.total(part).item() if part.is_cpu else self.total(part)

    def _metric(self, squares: Tensor) -> Tensor:
        """h, for the step sizes t = r² / h."""
        h = torch.sqrt(squares, out=self._work)
        return h.add_(self._sum(h.sum()) * (FLOOR / self.space.size) + self.finfo.tiny**0.5)

    def _ridge_step(self, g: Tensor, r2: Number) -> Tensor:
        """``v ← (v − t g) / (1 + t lam)``, with no new vector. Returns h."""
        _add_product(self.squares.addcmul_, g, g, SQUARES * r2)
        h = self._metric(self.squares)
        for block, lam in self._ridges:
            block.part(g).add_(block.part(self.v), alpha=lam)
            block.part(h).add_(r2 * lam)
        _add_product(self.v.addcdiv_, g, h, -r2)
        return h

    def _general_step(self, g: Tensor, r2: Number, share: Number) -> Tensor:
        """What a prox absorbs of the gradient, such as a push against a wall, is not summed up."""
        assert self.mean is not None
        self.mean.lerp_(g, share)
        h = self._metric(g.square().mul_(SQUARES * r2).add_(self.squares))
        t = self._step_sizes(h, r2)
        v = self._prox_step(self.v, g, t)
        used = (self.v - v).div_(t.clamp_min_(self.finfo.tiny))
        _add_product(self.squares.addcmul_, used, used, SQUARES * r2)
        self.v = v
        return h

    def _step_sizes(self, h: Tensor, r2: Number) -> Tensor:
        """An operator that ties its entries together needs one for all of them."""
        return r2 / self.space.join(lambda b, h: h if b.separable else h.mean().expand_as(h), h)

    def _prox_step(self, v: Tensor, slope: Tensor, t: Tensor) -> Tensor:
        def rule(block: Block, z: Tensor, t: Tensor) -> Tensor:
            return block.prox(z, t if block.separable else t.amax())

        return self.space.join(rule, v.addcmul(t, slope, value=-1), t)

    def objective(self) -> float:
        """The last batch's loss, plus Ψ. It waits for the device, but for no other rank."""
        psi = self.space.value(self.y) if self.psi is None else self.psi
        loss, psi, skipped = torch.stack([self.loss, psi, self.skipped]).tolist()
        if skipped:
            self.warn(Notice.SKIPPED)
        return loss if math.isnan(psi) else loss + psi

    def _watch(self, size: Tensor) -> None:
        """Ask at one point in successive steps. A zero gradient is no agreement: any batch
        that the model already fits would give one.
        """
        before, self.answer = self.answer, torch.stack([self.loss, size, self.skipped]).tolist()
        if self.answer.pop():
            self.warn(Notice.SKIPPED)
        if self.watched is None:
            self.watched, self.agreements = self._work.clone(), 0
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
            length = max(LAST_STEP * self.steps, 1) * self.r * self.r
            t = self._step_sizes(self._metric(self.squares), length)
            self.y = self._prox_step(self.y, self.mean, t)

    def saved(self) -> Record:
        numbers = taken(self, KEYS) | {key: float(getattr(self, key)) for key in NUMBERS}
        vectors = {"y": self.y, "gradient": self.squares, "origin": self.origin, "v": self.v}
        rest = {"model": self.mean, "witness": self.watched}
        vectors |= {name: vector for name, vector in rest.items() if vector is not None}
        return Record(numbers | {"watching": self.watched is not None}, vectors)

    @classmethod
    def restored(cls, context: Context, record: Record) -> Stochastic:
        saved, vectors = record.numbers, record.vectors
        self = cls(context, vectors["origin"])
        self.y, self.squares, self.v = vectors["y"], vectors["gradient"], vectors["v"]
        self.mean = None if self.mean is None else vectors["model"]
        self.watched = vectors["witness"] if saved["watching"] else None
        put(self, saved, KEYS)
        for key in NUMBERS:
            on_host = isinstance(getattr(self, key), float)
            setattr(self, key, saved[key] if on_host else self.y.new_full((), saved[key]))
        return self
