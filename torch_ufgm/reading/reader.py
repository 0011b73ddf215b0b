"""Watches the closure run. One call is read; later ones get the names and the hooks that it found.

The closure is never changed. A kink keeps its value and only gets another gradient, and a penalty
that has become a hook is subtracted from the closure's answer.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..method.composite import Composite
from ..method.oracle.call import current
from ..method.saved import Record
from ..prox.shrink import ratio
from ..tensors.precision import widest
from .hooks import by_parameter, joined
from .modes import Naming, Reading, Site, logger
from .penalties import Penalty

SAME = 64  # roundings by which two readings of one weight may differ


class Reader:
    """What has been recognised, and the Ψ that goes with it."""

    def __init__(self, params: Sequence[Tensor], given: Composite, allowed: bool) -> None:
        self.params, self.given, self.allowed = params, given, allowed
        self.sites: dict[int, Site] = {}
        self.penalty: Penalty | None = None
        self.space, self._text = given, ""
        self.due = False  # the next call is read
        self.changed = False  # the last reading differed from the one before
        self._reading: Reading | None = None
        self.latest: tuple[dict[int, Site], Penalty | None] = {}, None

    @property
    def entries(self) -> int:
        return sum(site.entries for site in self.sites.values())

    @property
    def found(self) -> bool:
        return bool(self.sites or self.penalty)

    def forget(self) -> None:
        self._adopt({}, None)

    def read_next_call(self) -> None:
        self.due = True

    def disallow(self) -> None:
        """Take the closure as it is written from the next reading on."""
        self.allowed = False

    def watching(self, x: Tensor) -> AbstractContextManager[Any]:
        """For one call of the closure, at x."""
        if self.due:
            self.latest, self.changed = ({}, None), self.found
        due, self.due, self._reading = self.due and self.allowed, False, None
        if due:
            self._reading = Reading(
                self.params, x, lambda penalty: self._joined(penalty) is not None
            )
            return self._reading
        smoothed = self.sites and (terms := current()) and terms.smoothed
        return Naming(self.sites) if smoothed else nullcontext()

    def conclude(self, loss: Tensor, alone: bool) -> None:
        """After a call that returned ``loss``. Under several processes nothing is taken up."""
        reading, self._reading, terms = self._reading, None, current()
        if not (reading and terms and alone and reading.legible):
            return
        # The weights are those of the losses that backward was called on, so these must add up.
        total, rounding = sum(map(float, reading.losses)), SAME * torch.finfo(reading.x.dtype).eps
        to_scale = math.isclose(terms.factor * total, float(loss), rel_tol=rounding)
        terms.multipliers.note_loss_scale(to_scale)
        penalty = Penalty(*(terms.factor * part for part in reading.penalty))
        has_l1, has_ridge = bool(penalty.l1.any()), bool(penalty.l2.any())
        # A ridge leaves the closure only if all the rest is known to be convex.
        understood = to_scale and (reading.convex or not has_ridge)
        if understood and (reading.sites or has_l1 or has_ridge):
            pairs = zip((self.penalty or Penalty.none(reading.x))[:2], penalty[:2], strict=True)
            same = all(torch.allclose(old, new, rounding, 0.0) for old, new in pairs)
            self.changed = reading.sites != self.sites or not same
            self.latest = reading.sites, penalty if has_l1 or has_ridge else None

    def accept(self) -> None:
        """Take up the last reading."""
        self._adopt(*self.latest)
        if self.found and self.changed:
            logger.info("UFGM recognised in the closure: %s.", self)

    def _joined(self, penalty: Penalty) -> Composite | None:
        blocks = by_parameter(self.given.blocks, [p.numel() for p in self.params])
        found = [joined(block, penalty) for block in blocks]
        complete = [block for block in found if block]
        return Composite(complete, self.given.size) if len(complete) == len(found) else None

    def _adopt(self, sites: dict[int, Site], penalty: Penalty | None) -> None:
        self.sites, self.penalty = sites, penalty
        self.space = (self._joined(penalty) if penalty else None) or self.given
        self._text = "; ".join(self._described())
        if penalty:
            self._center = ratio(penalty.pull, penalty.l2) if penalty.pull.any() else None
            self._has = bool(penalty.l1.any()), bool(penalty.l2.any())

    def moved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient of the penalty that has become a hook."""
        assert self.penalty
        slopes, value = [], x.new_zeros((), dtype=widest(x))
        if self._has[0]:
            slopes.append(x.sign().mul_(self.penalty.l1))
            value = value + slopes[0].dot(x)
        if self._has[1]:
            off = x if self._center is None else x - self._center
            slopes.append(off * self.penalty.l2)
            value = value.add(slopes[-1].dot(off), alpha=0.5)
        return value, slopes[0] + slopes[1] if slopes[1:] else slopes[0]

    def _described(self) -> Iterator[str]:
        for name, count in Counter(site.name for site in self.sites.values()).items():
            entries = sum(site.entries for site in self.sites.values() if site.name == name)
            yield f"{count} kink{'s' * (count > 1)} written as {name}, with {entries} entries"
        sizes = [p.numel() for p in self.params]
        for what, weights in zip(("an L1 term", "a ridge"), self.penalty or (), strict=False):
            for place, part in enumerate(weights.split(sizes)):
                if part.any():
                    yield f"{what} of weight {float(part.max()):.6g} on parameter {place}"

    def __str__(self) -> str:
        return self._text

    def save(self, record: Record) -> None:
        record.numbers["reading"] = {
            "sites": [[place, *site] for place, site in self.sites.items()],
            "allowed": self.allowed,
        }
        if self.penalty:
            record.own["penalty"] = list(self.penalty)

    def load(self, record: Record) -> None:
        saved = record.numbers.get("reading", {})
        sites, self.allowed = saved.get("sites", []), self.allowed and saved.get("allowed", True)
        penalty = Penalty(*record.own["penalty"]) if "penalty" in record.own else None
        self._adopt({place: Site(*site) for place, *site in sites}, penalty)
