"""Bounds where Ψ leaves entries free: intercepts, or all entries if there is no penalty.

Along a free entry, ℓ + Ψ is unbounded below unless the mix ℓ = Σ wᵢℓᵢ of cuts has no slope there.
Such a mix is called level. The cuts come from the memory, or from the new calls of ``probes.py``.
If some entries are free, ``level.py`` finds the weights. If all are free, ``enclosure.py`` does.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import on_device
from ...tensors.precision import widest
from ..oracle.evaluator import Evaluator
from ..oracle.memory import Memory
from ..oracle.point import Cut, Point
from ..steps.base import Tangent
from ..tolerances import MINOR
from .enclosure import enclosed
from .level import is_level, level_weights
from .probes import CANCELLED_ULPS, OPPOSITE_TRIES, Probes, Surrounding, on_entries

# The share of the target that an enclosure may give up to put some weight on every cut. Raising it
# widens the margin against rounding, and lowers the bound.
SPARE_SHARE = 1 / 8

# With no memory there are two cuts to mix, so fewer than this many entries can be free. Raising it
# adds tries that two cuts cannot satisfy.
CUTS_WITHOUT_MEMORY = 2

# The probes' slopes are kept if they take no more room than the memory, or at most this many
# numbers. If not, each probe is made twice. Raising it saves those calls, and takes more room.
MOST_KEPT_NUMBERS = 2**24


def most_cuts(memory: Memory | None) -> int:
    """The number of cuts that the steps can offer for a mix."""
    return memory.capacity if memory else CUTS_WITHOUT_MEMORY


class FreeEntries:
    """Finds level mixes. Each ``level_`` method returns a list with one, or an empty list.

    Each ``enclose_`` method needs all entries to be free, and returns a lower bound or -inf.
    """

    def __init__(self, evaluator: Evaluator, indices: Tensor, count: int) -> None:
        self.evaluator = evaluator
        self.memory = evaluator.memory
        self.indices = indices  # of this shard's free entries
        self.count = count  # of the free entries in all shards
        # A level mix needs one more cut than there are free entries, so only probes can give it.
        self.outnumber_cuts = count >= most_cuts(self.memory)
        is_large = count * evaluator.space.size > MOST_KEPT_NUMBERS
        self.repeats_probes = self.outnumber_cuts and is_large
        self.most_probes = count + OPPOSITE_TRIES  # the calls that one set of probes may take
        if self.repeats_probes:
            self.most_probes += count + 1

    def flattened(self, cut: Cut) -> Cut:
        """The cut with no slope on the free entries: a true cut only if that was rounding."""
        return replace(cut, slope=cut.slope.index_fill(0, self.indices, 0.0))

    def level_pair(self, first: Cut, second: Cut) -> list[Cut]:
        """The level mix of two cuts."""
        slopes = on_entries(self.evaluator, self.indices, first.slope, second.slope)
        weights = level_weights(slopes, np.array([1.0, 0.0]), torch.finfo(first.slope.dtype).eps)
        if weights is None:
            return []
        return [self.flattened(first.toward(second, float(weights[1])))]

    def level_memory(self, guess: np.ndarray) -> list[Cut]:
        """A level mix of the memory's cuts, with weights near ``guess``."""
        assert self.memory
        if self.outnumber_cuts:
            return []
        rows = self.memory.stored_slopes
        slopes, _ = self.evaluator.oracle.gather(rows.index_select(1, self.indices))
        weights = level_weights(slopes, guess, torch.finfo(rows.dtype).eps)
        if weights is None:
            return []
        return [self.flattened(self.memory.mix(weights))]

    def level_by_probes(self, tangent: Tangent, target: float, most_gain: float) -> list[Cut]:
        """A level mix of new cuts, unless moving the free entries promises over ``most_gain``."""
        like = tangent.point.x
        eps = torch.finfo(like.dtype).eps
        probes = Probes(self.evaluator, self.indices, tangent, target)
        for around in probes.surroundings(most_gain, keep_cuts=not self.repeats_probes):
            weights = level_weights(around.slopes, around.balanced_weights(), eps, around.rounding)
            if weights is None:
                continue
            if self.repeats_probes:
                return self._level_by_repeating(probes, around, weights, like)
            return [self.flattened(_mix(around.cuts, weights, like))]
        return []

    def _level_by_repeating(
        self, probes: Probes, around: Surrounding, weights: np.ndarray, like: Tensor
    ) -> list[Cut]:
        """The mix of a second call at each probe, if these weights make that one level too."""
        rows = []

        def repeated(move: np.ndarray) -> Cut:
            cut = probes.cut_at(move)
            rows.append(cut.slope.index_select(0, self.indices))
            return cut

        mix = _mix(map(repeated, around.moves), weights, like)
        slopes, _ = self.evaluator.oracle.gather(torch.stack(rows))
        if not is_level(slopes, weights, torch.finfo(like.dtype).eps, around.rounding):
            return []
        return [self.flattened(mix)]

    def enclose_by_probes(self, tangent: Tangent, target: float) -> float:
        """The bound from new cuts around the tangent's point."""
        probes = Probes(self.evaluator, self.indices, tangent, target)
        for around in probes.surroundings(most_gain=MINOR * target, keep_cuts=True):
            slopes = torch.stack([cut.slope for cut in around.cuts])
            offsets = np.array([cut.offset - cut.error for cut in around.cuts])
            guess = around.balanced_weights()
            bound = self._enclose(slopes, offsets, guess, tangent.point, target, around.rounding)
            if bound > -math.inf:
                return bound
        return -math.inf

    def enclose_by_memory(self, guess: np.ndarray, y: Point, target: float) -> float:
        """The bound from the cuts in memory, whose mix with ``guess`` is nearly level."""
        memory = self.memory
        assert memory
        offsets = (memory.offsets - memory.errors)[: memory.count]
        return self._enclose(memory.stored_slopes, offsets, guess, y, target, rounding=np.zeros(1))

    def _enclose(
        self,
        slopes: Tensor,
        offsets: np.ndarray,
        guess: np.ndarray,
        y: Point,
        target: float,
        rounding: np.ndarray,
    ) -> float:
        """The bound from cuts with these slopes, and ``offsets`` that allow for their errors.

        The slopes' entries are off by ``rounding``, and by the rounding of their own terms.
        """
        slopes = slopes.to(widest(slopes))
        x = y.x.to(slopes)
        weights = on_device(guess, slopes)
        # A kink's slope is a sum of terms that would change F by its own size over x's length.
        cancelled_terms = abs(y.F) / x.norm().clamp_min(1.0) / len(x) ** 0.5
        terms = slopes.abs().T.mv(weights) + cancelled_terms
        precision = self.evaluator.oracle.precision
        noise = CANCELLED_ULPS * precision * terms + on_device(rounding, slopes)
        heights = slopes.mv(x) + on_device(offsets, slopes)
        return enclosed(slopes, heights, weights, noise, SPARE_SHARE * target)


def _mix(cuts: Iterable[Cut], weights: np.ndarray, like: Tensor) -> Cut:
    """The weighted sum of the cuts. The slopes cancel, so they are summed in the widest dtype."""
    slope = torch.zeros_like(like, dtype=widest(like))
    offsets_and_errors = []
    for weight, cut in zip(weights.tolist(), cuts, strict=True):
        slope.add_(cut.slope, alpha=weight)
        offsets_and_errors.append((cut.offset, cut.error))
    offset, error = weights @ np.array(offsets_and_errors)
    return Cut(float(offset), slope.to(like), float(error))
