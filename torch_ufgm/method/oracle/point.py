"""What one closure call gives: a value, and a cut."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..saved import keys, named, taken


class Reading(NamedTuple):
    """What the named terms add to an answer. The first five are sums over the terms."""

    shortfall: float = 0.0  # of the cut below F, at the point itself
    charge: float = 0.0  # for the multipliers' move from their centres
    penalty: float = 0.0  # the part of F that is the price of violations
    faults: float = 0.0  # above zero if a weight was negative, or the terms had changed
    level: float = 0.0  # a checksum of the constraints' values
    violation: float = 0.0  # the largest
    distance: float = 0.0  # the same, with each row's over the length of its gradient
    pressure: float = 0.0  # the largest multiplier over its price. Above 1, the cut may exceed F
    loss: float = 0.0  # F without the penalty, which may be far larger


NOTHING_NAMED = Reading()
READING = keys("shortfall charge penalty faults level violation distance pressure loss")


@dataclass(frozen=True)
class Cut:
    """The affine function ``offset + ⟨slope, ·⟩``, which is below F up to ``error``."""

    offset: float
    slope: Tensor
    error: float

    def numbers(self) -> dict[str, float]:
        return {"offset": self.offset, "error": self.error}

    @classmethod
    def restored(cls, saved: dict[str, float], slope: Tensor) -> Cut:
        return cls(saved["offset"], slope, saved["error"])

    def toward(self, other: Cut, share: float) -> Cut:
        return Cut(
            self.offset + share * (other.offset - self.offset),
            self.slope.lerp(other.slope, share),
            self.error + share * (other.error - self.error),
        )


@dataclass(frozen=True)
class Point:
    x: Tensor
    F: float  # inf where the oracle has no finite answer
    psi: float  # Ψ(x); NaN if an operator has no value
    cut: Cut  # the tangent of F at x
    steepness: float = 0.0  # the length of its slope
    named: Reading = NOTHING_NAMED  # with a shortfall, the cut is no tangent
    duals: Tensor | None = None  # the constraints' multipliers in its slope

    @property
    def objective(self) -> float:
        return self.F + self.psi

    @property
    def smooth(self) -> float:
        """F with its named kinks smoothed: the function of which the slope is the gradient."""
        return self.F - self.named.shortfall - self.named.charge

    @property
    def loss(self) -> float:
        """What the closure returned: F without the price of violated constraints."""
        return self.named.loss if self.named.penalty else self.F

    @property
    def reported(self) -> float:
        """The objective as the user knows it: the loss, and Ψ if that has a value."""
        return self.loss if math.isnan(self.psi) else self.loss + self.psi

    def numbers(self) -> dict[str, Any]:
        own = {"F": self.F, "psi": self.psi, "steepness": self.steepness}
        return own | {"cut": self.cut.numbers(), "named": taken(self.named, READING)}

    @classmethod
    def restored(
        cls, saved: dict[str, Any], x: Tensor, slope: Tensor, duals: Tensor | None
    ) -> Point:
        cut, reading = Cut.restored(saved["cut"], slope), named(saved.get("named", {}), READING)
        steepness = saved.get("steepness", 0.0)
        return cls(x, saved["F"], saved["psi"], cut, steepness, Reading(**reading), duals)
