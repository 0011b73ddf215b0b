"""The step for a gradient g that comes from a new sample each time.

It has the shape of the paper's step: a gradient between y and v, a prox step for v, and y an
average of the v's. Step k is, entry by entry,

    squares ← (k / (k + 1))² squares + 3 r² g²,    h = √squares,    t = r² / h,
    v ← prox of t Ψ at v − t g,
    y ← y + 1.5 / (k + 0.5) · (v − y),
    r ← max(r, the root mean square of v − origin, weighted by h).

So r estimates how far an entry has to go. It starts from a small guess, which a steep first
gradient lowers further. The step size is DoWG's (Khaled, Mishchenko and Jin), and the averaging
is that of Defazio and others' schedule-free method. No rate is proved for this mix.

The parameters hold a point between y and v, so that a plain loop's gradient is taken there.
A step never waits for the device, and works through a large model in segments, so that only four
vectors are ever as large as it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.block import Block
from ..context import Context
from ..notices import Notice
from ..saved import Record, keys, restore_attributes, values_by_key
from .segments import ParameterRange, SegmentedParameters, SegmentViews, ridge_within

# The parameters lie this share of the way from y to v. Raising it takes the gradients nearer to v,
# where they are noisier.
TOWARD_V = 0.05

# The first guess at r, which is Adam's usual rate. Later steps can only raise r, so raising this
# starts faster, and overshoots a solution that is nearer than it.
FIRST_DISTANCE = 1e-3

# On a large model that guess is cut, so that a move of r in every entry is at most this long.
# Raising it starts large models faster and less safely.
FIRST_LENGTH = 0.3

# The first guess at r is at least this share of a typical entry of x. Raising it starts faster
# from large parameters, and disturbs a good start more.
FIRST_SHARE = 1e-3

# To first order, the first step lowers the loss by at most this share of it, or of 1 if that is
# more. Raising it starts faster on features in raw units, but an exponential may then overflow.
FIRST_GAIN = 0.25

# However steep the loss is, r is at least this share of a typical entry of x, or a step would be
# lost to rounding. Raising it overrides ``FIRST_GAIN`` more often.
LEAST_SHARE = 1e-6

# The distance r is at most the dtype's largest number to this power, so that r²g² stays finite on
# an endless slope. Raising it allows longer steps, and leaves less room for the gradient g.
MAX_DISTANCE_POWER = 0.25

# This share of a typical entry of h is added to all, so that an entry that has had no gradient
# does not take endless steps. Raising it slows the entries with the smallest gradients.
METRIC_FLOOR = 1e-6

# The step of ``polish`` is as long as this share of all the others together. Raising it gives more
# exact zeros, and moves y further.
POLISH_SHARE = 0.03

# The weight of the newest squared gradient. The sum stands for k times a mean weighted by k², which
# gives the newest term this weight. Raising it shortens every step by its square root.
NEWEST_WEIGHT = 3

# In y, the weight of the k-th v grows like k to this power. Raising it forgets early points sooner,
# and averages out less noise.
AVERAGING_POWER = 0.5

# The entries in one segment, few enough to stay in the processor's cache between operations.
# Raising it takes fewer and larger operations, and more scratch memory.
SEGMENT = 2**18

# The plain numbers that a checkpoint holds.
KEYS = keys("steps", toward="toward_v")

# The numbers that a checkpoint holds, and that may live on the device.
DEVICE_KEYS = keys("r loss skipped", energy="mean_square")

# A float on the CPU, where that is quicker. On other devices a tensor, so that nothing waits.
Number = float | Tensor


class _Coefficients(NamedTuple):
    """The numbers of one step, which all segments share."""

    r_squared: Number
    decay: float  # of the earlier squared gradients
    share_of_v: Number  # in the new y
    floor: Number  # that is added to h
    finite: Tensor | None  # whether the gradient is finite; None if it is known to be


def _add_product(add: Callable[..., Tensor], first: Tensor, second: Tensor, factor: Number) -> None:
    """Call ``addcmul_`` or ``addcdiv_`` with a factor, which they accept only as a float."""
    if isinstance(factor, Tensor):
        add(first * factor, second)
    else:
        add(first, second, value=factor)


def _clamped(value: Number, least: Number, most: float) -> Number:
    if isinstance(value, Tensor):
        return value.clamp_min(least).clamp_max(most)
    return min(max(value, float(least)), most)


def _usable_metric(block: Block, h: Tensor) -> Tensor:
    """An operator that ties its entries together needs one step size for all of them."""
    return h if block.separable else h.mean().expand_as(h)


def _block_prox(block: Block, z: Tensor, t: Tensor) -> Tensor:
    return block.prox(z, t if block.separable else t.amax())


class Stochastic:
    """The state of the stochastic steps that started at x. It writes their point to parameters."""

    def __init__(self, context: Context, parameters: SegmentedParameters, x: Tensor) -> None:
        self.oracle = context.evaluator.oracle
        self.space = context.evaluator.space
        self.total = self.oracle.total  # sums a tensor over the ranks that share the parameters
        self.warn = context.warn
        self.finfo = torch.finfo(x.dtype)
        self.parameters = parameters
        self.steps = 0
        self.toward_v = 0.0  # the parameters lie this share of the way from y to v
        self.origin = x  # from which r is measured
        self.y = x.clone()  # the average, which is the result
        self.v = x.clone()  # the point that takes the prox steps
        self.squares = torch.zeros_like(x)  # of the gradients, each weighted by its r²
        self.mean_square = self._summed(x.new_zeros(()))  # the mean of those over the entries
        typical_entry = (self._summed(x.dot(x)) / self.space.size) ** 0.5
        usual_r = min(FIRST_DISTANCE, FIRST_LENGTH / self.space.size**0.5)
        self.r = _clamped(FIRST_SHARE * typical_entry, usual_r, math.inf)
        self.min_r = LEAST_SHARE * typical_entry  # the least that the first gradient can leave
        self.max_r = self.finfo.max**MAX_DISTANCE_POWER
        # Whether Ψ consists of ridges centred at zero, whose prox can be taken a segment at a time.
        self.only_ridges = all(
            block.curvature is not None and not block.has_linear_term for block in self.space.blocks
        )
        self.mean_gradient = None if self.only_ridges else torch.zeros_like(x)  # for ``polish``
        self.loss = x.new_full((), math.nan)  # of the last batch
        self.psi: Tensor | None = None  # Ψ(y), kept only where it takes all ranks to compute
        self.skipped = x.new_zeros(())  # the batches whose gradient was not finite
        ranges = parameters.segments(SEGMENT if self.only_ridges else len(x))
        scratch = x.new_empty((2, max(each.span.stop - each.span.start for each in ranges)))
        self.segments = [self._views(each, scratch) for each in ranges]

    def _views(self, parameters: ParameterRange, scratch: Tensor) -> SegmentViews:
        span = parameters.span
        length = span.stop - span.start
        work = scratch[0, :length]
        return SegmentViews(
            parameters,
            origin=self.origin[span],
            y=self.y[span],
            v=self.v[span],
            squares=self.squares[span],
            work=work,
            spare=scratch[1, :length],
            ridge=ridge_within(self.space, span, like=work) if self.only_ridges else 0.0,
        )

    def point(self) -> Tensor:
        """Return the point between y and v that the parameters hold."""
        return self.y.lerp(self.v, self.toward_v)

    def _point_in(self, segment: SegmentViews) -> Tensor:
        return torch.lerp(segment.y, segment.v, self.toward_v, out=segment.work)

    def write(self) -> None:
        """Put that point in the parameters."""
        for segment in self.segments:
            segment.parameters.write(self._point_in(segment))

    def is_in_place(self) -> bool:
        """Return whether this rank's parameters are where the last step left them."""
        own = self.parameters.own()
        return all(
            torch.equal(segment.parameters.of(own), self._point_in(segment))
            for segment in self.segments
        )

    def note_loss(self, loss: Tensor) -> None:
        """Keep the loss of the batch whose gradients the parameters have."""
        self.loss = loss

    def gradient_l1_norm(self) -> Tensor:
        return self.total(torch.stack(torch._foreach_norm(self.parameters.gradients(), 1)).sum())

    def squared_gradient_norm(self) -> Tensor:
        norms = torch.stack(torch._foreach_norm(self.parameters.gradients()))
        return self.total(norms.square().sum())

    def step(self) -> None:
        """Take a step on the gradients that the parameters have, unless those are not finite."""
        if self.steps == 0:
            self.r = self._first_distance()
        gradients = self.parameters.gradients()
        if len(self.segments) == 1:
            whole = self.segments[0].parameters.of(gradients)
            squared_norm = self._summed(whole.dot(whole))
        else:
            whole = None
            squared_norm = self._summed(torch.stack(torch._foreach_norm(gradients)).square().sum())
        coefficients = self._begin_step(squared_norm)
        if coefficients is None:
            self.warn(Notice.SKIPPED)
            return
        weights = []
        weighted_squares = []
        for segment in self.segments:
            g = segment.parameters.of(gradients) if whole is None else whole
            if coefficients.finite is not None:
                g = g.where(coefficients.finite, 0.0)
            segment.squares.mul_(coefficients.decay)
            move_v = self._ridge_step if self.only_ridges else self._general_step
            h = move_v(segment, g, coefficients)
            segment.y.lerp_(segment.v, coefficients.share_of_v)
            squared_distances = torch.sub(segment.v, segment.origin, out=segment.spare).square_()
            # Entries that a prox holds still must not slow the others, so they get no weight.
            weights.append(h.sum() if self.only_ridges else h.dot(squared_distances.sign()))
            weighted_squares.append(h.dot(squared_distances))
            segment.parameters.write(self._point_in(segment))
        total_weight = self._summed(*weights) + self.finfo.tiny
        distance = (self._summed(*weighted_squares) / total_weight) ** 0.5
        self.r = _clamped(distance, self.r, self.max_r)
        self.steps += 1
        if self.oracle.shards > 1:
            self.psi = self.total(self.space.value(self.y))

    def _first_distance(self) -> Number:
        """Return r, shortened where the gradient is so steep that a step of r would overshoot.

        The first step moves every entry by ``r / √NEWEST_WEIGHT`` against its gradient's sign.
        """
        # With no closure the loss is NaN, and counts as 1.
        loss = self.loss.abs().nan_to_num(nan=1.0, posinf=1.0).clamp_min(1.0)
        longest = FIRST_GAIN * math.sqrt(NEWEST_WEIGHT) * loss / self.gradient_l1_norm()
        longest = longest.where(longest > 0, math.inf)  # a gradient that is not finite is skipped
        r = longest.clamp_min(self.min_r).clamp_max(self.r).to(self.y)
        return r.item() if r.is_cpu else r

    def _begin_step(self, squared_norm: Number) -> _Coefficients | None:
        """Count a gradient of this squared norm, and return its step's numbers; None to skip it."""
        k = self.steps + 1
        share_of_v: Number = (1 + AVERAGING_POWER) / (k + AVERAGING_POWER)
        r_squared = self.r * self.r
        finite = None
        if isinstance(squared_norm, Tensor):
            # A branch would wait for the device, so a gradient that is not finite gets no weight.
            finite = squared_norm.isfinite()
            r_squared = r_squared * finite
            share_of_v = share_of_v * finite.to(squared_norm.dtype)
            squared_norm = squared_norm.where(finite, 0.0)
            self.skipped += ~finite
        elif not math.isfinite(squared_norm):
            return None
        # Recent gradients count for more, so that those at the start do not hold back the end.
        decay = (k / (k + 1)) ** 2
        newest = NEWEST_WEIGHT * r_squared * squared_norm / self.space.size
        self.mean_square = decay * self.mean_square + newest
        self.toward_v = TOWARD_V
        return _Coefficients(r_squared, decay, share_of_v, self._metric_floor(), finite)

    def _metric_floor(self) -> Number:
        return METRIC_FLOOR * self.mean_square**0.5 + self.finfo.tiny**0.5

    def _summed(self, *parts: Tensor) -> Number:
        """Return the sum of the scalars, over all ranks."""
        own = torch.stack(parts).sum() if parts[1:] else parts[0]
        return self.total(own).item() if own.is_cpu else self.total(own)

    def _ridge_step(self, segment: SegmentViews, g: Tensor, coefficients: _Coefficients) -> Tensor:
        """Set ``v ← (v − t g) / (1 + t ridge)``. Return h, with the ridge's curvature added."""
        r_squared = coefficients.r_squared
        ridge = segment.ridge
        _add_product(segment.squares.addcmul_, g, g, NEWEST_WEIGHT * r_squared)
        h = torch.sqrt(segment.squares, out=segment.work)
        h.add_(coefficients.floor + r_squared * ridge)
        if isinstance(ridge, Tensor):
            g = torch.addcmul(g, segment.v, ridge, out=segment.spare)
        elif ridge:
            g = torch.add(g, segment.v, alpha=ridge, out=segment.spare)
        _add_product(segment.v.addcdiv_, g, h, -r_squared)
        return h

    def _general_step(
        self, segment: SegmentViews, g: Tensor, coefficients: _Coefficients
    ) -> Tensor:
        """Take the prox step for any Ψ, on a segment that is the whole vector. Return h.

        What the prox absorbs of the gradient, such as a push against a bound, is left out of
        ``squares``. Otherwise it would shorten the later steps.
        """
        assert self.mean_gradient is not None
        self.mean_gradient.lerp_(g, coefficients.share_of_v)
        weight = NEWEST_WEIGHT * coefficients.r_squared
        h = g.square().mul_(weight).add_(segment.squares).sqrt_().add_(coefficients.floor)
        t = coefficients.r_squared / self.space.join(_usable_metric, h)
        v = self._prox_step(segment.v, g, t)
        prox_gradient = (segment.v - v).div_(t.clamp_min_(self.finfo.tiny))
        _add_product(segment.squares.addcmul_, prox_gradient, prox_gradient, weight)
        segment.v.copy_(v)
        return h

    def _prox_step(self, start: Tensor, slope: Tensor, t: Tensor) -> Tensor:
        """Return the prox of t Ψ at ``start − t slope``."""
        return self.space.join(_block_prox, start.addcmul(t, slope, value=-1), t)

    def objective(self) -> float:
        """Return the last batch's loss, plus Ψ. It waits for the device, but for no other rank."""
        psi_at_y = self.space.value(self.y) if self.psi is None else self.psi
        loss, psi, skipped = torch.stack([self.loss, psi_at_y, self.skipped]).tolist()
        if skipped:
            self.warn(Notice.SKIPPED)
        return loss if math.isnan(psi) else loss + psi

    def adopt(self, x: Tensor) -> None:
        """Go on from edited parameters. The step sizes stay, as a loop may edit at every step."""
        edited = x != self.point()
        for vector in (self.y, self.v):
            vector.copy_(self.space.start(x.where(edited, vector)))
        self.write()

    def polish(self) -> None:
        """Give y the exact zeros that an average lacks, by a prox step along the mean gradient."""
        if self.mean_gradient is None or self.steps == 0:
            return
        length = max(POLISH_SHARE * self.steps, 1) * self.r * self.r
        h = self.squares.sqrt().add_(self._metric_floor())
        t = length / self.space.join(_usable_metric, h)
        self.y.copy_(self._prox_step(self.y, self.mean_gradient, t))
        self.toward_v = 0.0
        self.write()

    def _changing_vectors(self) -> dict[str, Tensor]:
        """Return the vectors that steps change, by their keys in a checkpoint."""
        vectors = {"y": self.y, "gradient": self.squares, "v": self.v}
        if self.mean_gradient is not None:
            vectors["model"] = self.mean_gradient
        return vectors

    def save(self, record: Record) -> None:
        record.numbers |= values_by_key(self, KEYS)
        for key, name in DEVICE_KEYS.items():
            record.numbers[key] = float(getattr(self, name))
        record.vectors |= self._changing_vectors()
        record.vectors["origin"] = self.origin

    def load(self, record: Record) -> None:
        """Take up the saved state. This object must have been built at the saved origin."""
        restore_attributes(self, record.numbers, KEYS)
        for key, vector in self._changing_vectors().items():
            vector.copy_(record.vectors[key])
        for key, name in DEVICE_KEYS.items():
            if key in record.numbers:
                value = record.numbers[key]
                on_host = isinstance(getattr(self, name), float)
                setattr(self, name, value if on_host else self.y.new_full((), value))
