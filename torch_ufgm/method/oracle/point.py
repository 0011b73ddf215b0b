"""What one closure call at x gives: the value F(x), and a cut.

A cut is an affine function below F. For a convex F with a subgradient g at x, it is

    ℓ(z) = F(x) − e + ⟨g, z − x⟩.

The linearisation error e is zero, unless the call smoothed the kinks that the closure names.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..saved import keys, values_by_attribute, values_by_key


class TermSummary(NamedTuple):
    """What the named kinks and the constraints contribute to one closure call."""

    linearisation_error: float = 0.0  # how far the cut is below F at the point itself
    proximal_term: float = 0.0  # ‖α − center‖² / 2σ, summed over the terms
    penalty: float = 0.0  # the part of F that is the exact penalty on violated constraints
    faults: float = 0.0  # above zero if a term's weight was negative, or the terms had changed
    checksum: float = 0.0  # of the constraints' values, which shows if the user has changed them
    violation: float = 0.0  # the largest violation of any row of a constraint
    distance: float = 0.0  # the same, with each row's divided by the length of its gradient
    # The largest ratio of a multiplier to its penalty weight. Above 1, the cut may exceed F.
    multiplier_ratio: float = 0.0
    loss: float = 0.0  # F without the penalty, which may be far larger


# The summary of a plain call with no constraints.
NO_TERMS = TermSummary()

# The keys of a summary's fields in a checkpoint.
SUMMARY_KEYS = keys(
    "penalty faults violation distance loss",
    shortfall="linearisation_error",
    charge="proximal_term",
    level="checksum",
    pressure="multiplier_ratio",
)


@dataclass(frozen=True)
class Cut:
    """The affine function ``offset + ⟨slope, ·⟩``, which is below F up to ``error``."""

    offset: float
    slope: Tensor
    error: float

    def numbers(self) -> dict[str, float]:
        """All but the slope, for a checkpoint."""
        return {"offset": self.offset, "error": self.error}

    @classmethod
    def restored(cls, saved: dict[str, float], slope: Tensor) -> Cut:
        """The cut whose ``numbers`` were saved."""
        return cls(saved["offset"], slope, saved["error"])

    def toward(self, other: Cut, share: float) -> Cut:
        """The mix that gives the weight ``share`` to the other cut, and the rest to this one."""
        return Cut(
            self.offset + share * (other.offset - self.offset),
            self.slope.lerp(other.slope, share),
            self.error + share * (other.error - self.error),
        )


@dataclass(frozen=True)
class Point:
    """A point x, with all that one closure call there has shown."""

    x: Tensor
    F: float  # inf where the oracle has no finite answer
    psi: float  # Ψ(x); NaN if an operator has no value
    cut: Cut  # the tangent of F at x
    gradient_norm: float = 0.0  # the length of its slope
    terms: TermSummary = NO_TERMS  # with a linearisation error, the cut is no tangent
    duals: Tensor | None = None  # the constraints' multipliers in its slope

    @property
    def is_finite(self) -> bool:
        """Whether the call gave a finite answer. If not, the cut is of no use either."""
        return math.inf > self.F

    @property
    def objective(self) -> float:
        """F + Ψ, which the method minimises; NaN if Ψ has no value."""
        return self.F + self.psi

    @property
    def smoothed_F(self) -> float:
        """F with its named kinks smoothed: the function of which the slope is the gradient."""
        return self.F - self.terms.linearisation_error - self.terms.proximal_term

    @property
    def loss(self) -> float:
        """What the closure returned: F without the penalty on violated constraints."""
        return self.terms.loss if self.terms.penalty else self.F

    @property
    def reported(self) -> float:
        """The objective as the user knows it: the loss, and Ψ if that has a value."""
        return self.loss if math.isnan(self.psi) else self.loss + self.psi

    def numbers(self) -> dict[str, Any]:
        """All but the tensors, for a checkpoint."""
        return {
            "F": self.F,
            "psi": self.psi,
            "steepness": self.gradient_norm,
            "cut": self.cut.numbers(),
            "named": values_by_key(self.terms, SUMMARY_KEYS),
        }

    @classmethod
    def restored(
        cls, saved: dict[str, Any], x: Tensor, slope: Tensor, duals: Tensor | None
    ) -> Point:
        """The point whose ``numbers`` were saved."""
        cut = Cut.restored(saved["cut"], slope)
        terms = TermSummary(**values_by_attribute(saved.get("named", {}), SUMMARY_KEYS))
        gradient_norm = saved.get("steepness", 0.0)
        return cls(x, saved["F"], saved["psi"], cut, gradient_norm, terms, duals)
