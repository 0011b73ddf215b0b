"""The step for a gradient that comes from a new sample each time.

It has the shape of the paper's step: a gradient between y and v, a prox step for v, and y an
average of the v's. The step size is DoWG's (Khaled, Mishchenko and Jin), taken entry by entry, and
the averaging is that of Defazio and others' schedule-free method. No rate is proved for this mix.

The parameters hold the point between y and v, so that a plain loop's gradient is taken there.
Nothing here waits for the device, and a large model is worked through in segments, so that only
four vectors are ever as large as it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...prox.block import Block
from ..context import Context
from ..notices import Notice
from ..saved import Record, keys, restore_attributes, values_by_key

TOWARD_V = 0.05  # the parameters lie this far from y
# The first guess at how far an entry has to go, which can only grow. It is Adam's usual rate,
# but a large model's first step is no longer than the second; nor below this share of x's size.
FIRST_DISTANCE, FIRST_LENGTH, FIRST_SHARE = 1e-3, 0.3, 1e-3
# To first order, the first step lowers the loss by at most this share of it, or of 1 if that is
# more. Raising it starts faster on features in raw units, but an exponential may then overflow.
FIRST_GAIN = 0.25
# The first distance is at least this share of x's size, or a step would be lost to rounding.
LEAST_SHARE = 1e-6
FLOOR = (
    1e-6  # of a typical entry's metric: one that has had no gradient must not take endless steps
)
LAST_STEP = 0.03  # the closing step is as long as this share of all the others together
SQUARES = 3  # k times a mean weighted by k² gives the newest term this weight
SEGMENT = 2**18  # entries. So few stay in the processor's cache between operations

KEYS = keys("steps toward")
NUMBERS = ("r", "loss", "skipped", "energy")  # these may live on the device

Number = float | Tensor


class Segment(Protocol):
    """A stretch of the parameters."""

    span: slice

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        """Its part of the parameters or of their gradients, flat. It may be a view."""

    def write(self, values: Tensor) -> None: ...


class Parameters(Protocol):
    def segments(self, most: int) -> Sequence[Segment]: ...

    def own(self) -> list[Tensor]: ...

    def gradients(self) -> list[Tensor]: ...


class _Part(NamedTuple):
    """A segment's views of the vectors, and the ridges within it."""

    segment: Segment
    origin: Tensor
    y: Tensor
    v: Tensor
    squares: Tensor
    work: Tensor
    spare: Tensor
    ridge: Number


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
    def __init__(self, context: Context, parameters: Parameters, x: Tensor) -> None:
        self.oracle, self.space = context.evaluator.oracle, context.evaluator.space
        self.total, self.warn, self.finfo = self.oracle.total, context.warn, torch.finfo(x.dtype)
        self.parameters, self.steps, self.toward = parameters, 0, 0.0
        self.origin, self.y, self.v = x, x.clone(), x.clone()
        self.squares = torch.zeros_like(x)  # of the gradients, each weighted by its r²
        self.energy: Number = self._sum(x.new_zeros(()))  # their mean
        size = self.space.size
        typical = (self._sum(x.dot(x)) / size) ** 0.5
        self.least_r = LEAST_SHARE * typical
        self.r = _clamped(
            FIRST_SHARE * typical, min(FIRST_DISTANCE, FIRST_LENGTH / size**0.5), math.inf
        )
        plain = all(b.curvature is not None and not b.has_linear_term for b in self.space.blocks)
        self.mean = None if plain else torch.zeros_like(x)  # of the gradients, for ``polish``
        self.loss = x.new_full((), math.nan)  # of the last batch
        self.psi: Tensor | None = None  # kept up only where it takes all ranks to compute
        self.skipped = x.new_zeros(())  # batches whose gradient was not finite
        self._farthest = self.finfo.max**0.25  # on an endless slope, r²g² must not overflow
        segments = parameters.segments(SEGMENT if plain else len(x))
        work = x.new_empty((2, max(s.span.stop - s.span.start for s in segments)))
        self.parts = [self._part(segment, work) for segment in segments]

    def _part(self, segment: Segment, work: Tensor) -> _Part:
        span = segment.span
        first, second = work[:, : span.stop - span.start]
        blocks = [b for b in self.space.blocks if b.start < span.stop and b.span.stop > span.start]
        ridge: Number = blocks[0].curvature or 0.0 if blocks else 0.0
        if self.mean is None and blocks[1:]:
            ridge = torch.empty_like(first)
            for block in blocks:
                ridge[max(block.start - span.start, 0) :] = block.curvature or 0.0
        views = (vector[span] for vector in (self.origin, self.y, self.v, self.squares))
        return _Part(segment, *views, first, second, ridge)  # type: ignore[call-arg]

    def _point(self, part: _Part) -> Tensor:
        return torch.lerp(part.y, part.v, self.toward, out=part.work)

    def write(self) -> None:
        for part in self.parts:
            part.segment.write(self._point(part))

    def point(self) -> Tensor:
        return self.y.lerp(self.v, self.toward)

    def note_loss(self, loss: Tensor) -> None:
        """Keep the loss of the batch whose gradients the parameters have."""
        self.loss = loss

    def gradient_l1_norm(self) -> Tensor:
        return self.total(torch.stack(torch._foreach_norm(self.parameters.gradients(), 1)).sum())

    def squared_gradient_norm(self) -> Tensor:
        norms = torch.stack(torch._foreach_norm(self.parameters.gradients()))
        return self.total(norms.square().sum())

    def _first_distance(self) -> Number:
        """r, shortened where the gradient is so steep that a step of r would overshoot.

        The first step moves every entry by r / √SQUARES against its gradient's sign.
        """
        loss = self.loss.abs().nan_to_num(1.0, 1.0).clamp_min(1.0)  # NaN if there is no closure
        longest = FIRST_GAIN * math.sqrt(SQUARES) * loss / self.gradient_l1_norm()
        longest = longest.where(longest > 0, math.inf)  # a gradient that is not finite is skipped
        r = longest.clamp_min(self.least_r).clamp_max(self.r).to(self.y)
        return r.item() if r.is_cpu else r

    def step(self) -> None:
        """On the gradients that the parameters have."""
        if not self.steps:
            self.r = self._first_distance()
        gradients, k = self.parameters.gradients(), self.steps + 1
        whole = None if self.parts[1:] else self.parts[0].segment.of(gradients)
        size = self._sum(
            whole.dot(whole)
            if whole is not None
            else torch.stack(torch._foreach_norm(gradients)).square().sum()
        )
        share: Number = 1.5 / (k + 0.5)  # of v, in a mean whose weights grow like √k
        r2, finite, energy = self.r * self.r, None, size
        if isinstance(size, Tensor):  # a branch would wait for the device, so it gets no weight
            finite = size.isfinite()
            r2, share, energy = r2 * finite, share * finite.to(size.dtype), size.where(finite, 0.0)
            self.skipped += ~finite
        elif not math.isfinite(size):
            self.warn(Notice.SKIPPED)
            return
        # Recent gradients count for more, so that the start's do not hold back the end.
        decay = (k / (k + 1)) ** 2
        self.energy = decay * self.energy + SQUARES * r2 * energy / self.space.size
        floor = FLOOR * self.energy**0.5 + self.finfo.tiny**0.5
        self.toward, sums = TOWARD_V, []
        for part in self.parts:
            g = part.segment.of(gradients) if whole is None else whole
            g = g if finite is None else g.where(finite, 0.0)
            part.squares.mul_(decay)
            h = (
                self._ridge_step(part, g, r2, floor)
                if self.mean is None
                else self._general_step(part, g, r2, floor, share)
            )
            part.y.lerp_(part.v, share)
            distances = torch.sub(part.v, part.origin, out=part.spare).square_()
            # Entries that a prox holds still must not slow the others.
            sums.append(
                (h.sum() if self.mean is None else h.dot(distances.sign()), h.dot(distances))
            )
            part.segment.write(self._point(part))
        mass, moved = (
            self._sum(torch.stack(each).sum() if each[1:] else each[0])
            for each in zip(*sums, strict=True)
        )
        self.r, self.steps = (
            _clamped((moved / (mass + self.finfo.tiny)) ** 0.5, self.r, self._farthest),
            k,
        )
        if self.oracle.shards > 1:
            self.psi = self.total(self.space.value(self.y))

    def _sum(self, part: Tensor) -> Number:
        """On the CPU nothing is waited for, and plain numbers are quicker."""
        return self.total(part).item() if part.is_cpu else self.total(part)

    def _ridge_step(self, part: _Part, g: Tensor, r2: Number, floor: Number) -> Tensor:
        """``v ← (v − t g) / (1 + t lam)``, for the step sizes t = r² / h. Returns h."""
        _add_product(part.squares.addcmul_, g, g, SQUARES * r2)
        h, lam = torch.sqrt(part.squares, out=part.work), part.ridge
        h.add_(floor + r2 * lam)
        if isinstance(lam, Tensor):
            g = torch.addcmul(g, part.v, lam, out=part.spare)
        elif lam:
            g = torch.add(g, part.v, alpha=lam, out=part.spare)
        _add_product(part.v.addcdiv_, g, h, -r2)
        return h

    def _general_step(
        self, part: _Part, g: Tensor, r2: Number, floor: Number, share: Number
    ) -> Tensor:
        """What a prox absorbs of the gradient, such as a push against a wall, is not summed up."""
        assert self.mean is not None
        self.mean.lerp_(g, share)
        h = g.square().mul_(SQUARES * r2).add_(self.squares).sqrt_().add_(floor)
        t = self._step_sizes(h, r2)
        v = self._prox_step(self.v, g, t)
        used = (self.v - v).div_(t.clamp_min_(self.finfo.tiny))
        _add_product(self.squares.addcmul_, used, used, SQUARES * r2)
        self.v.copy_(v)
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

    def is_in_place(self) -> bool:
        """Whether this rank's parameters are where the last step left them."""
        own = self.parameters.own()
        return all(torch.equal(part.segment.of(own), self._point(part)) for part in self.parts)

    def adopt(self, x: Tensor) -> None:
        """Go on from edited parameters. The step sizes stay, as a loop may edit at every step."""
        edited = x != self.point()
        for vector in (self.y, self.v):
            vector.copy_(self.space.start(x.where(edited, vector)))
        self.write()

    def polish(self) -> None:
        """An average has no exact zeros. A long prox step along the mean gradient gives them."""
        if self.mean is not None and self.steps:
            length = max(LAST_STEP * self.steps, 1) * self.r * self.r
            h = self.squares.sqrt().add_(FLOOR * self.energy**0.5 + self.finfo.tiny**0.5)
            self.y.copy_(self._prox_step(self.y, self.mean, self._step_sizes(h, length)))
            self.toward = 0.0
            self.write()

    def save(self, record: Record) -> None:
        record.numbers |= values_by_key(self, KEYS) | {
            key: float(getattr(self, key)) for key in NUMBERS
        }
        record.vectors |= {
            "y": self.y,
            "gradient": self.squares,
            "origin": self.origin,
            "v": self.v,
        }
        if self.mean is not None:
            record.vectors["model"] = self.mean

    def load(self, record: Record) -> None:
        """Into one that was built at the saved origin."""
        restore_attributes(self, record.numbers, KEYS)
        for name, vector in {
            "y": self.y,
            "gradient": self.squares,
            "v": self.v,
            "model": self.mean,
        }.items():
            if vector is not None:
                vector.copy_(record.vectors[name])
        for key in record.numbers.keys() & NUMBERS:
            on_host, value = isinstance(getattr(self, key), float), record.numbers[key]
            setattr(self, key, value if on_host else self.y.new_full((), value))
