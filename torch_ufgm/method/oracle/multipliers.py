"""The multipliers of the kinks and constraints that a closure names, from one call to the next.

A kink is ``h(r) = max over α in C of ⟨α, r⟩ − cost(α)``, and a constraint is a kink whose
multipliers α have no bound. The method of multipliers smooths it by subtracting the proximal term
``‖α − center‖² / 2σ`` inside the maximum, and moves the centre to α after each round.

A *term* is one such kink or constraint, and a *round* is one inexact minimisation with fixed
centres (see ``steps/multipliers.py``). Terms are known by the order in which the backward pass
reaches them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.shrink import ratio
from ..kinks import Kink
from ..saved import Record, Saved, keys
from .constraint_rows import ConstraintRows

# A row of a constraint lags if a round leaves it more than this share of its last violation.
# Raising it lets fewer rows raise their σ.
LAGGING = 0.5

# Smoothing is given up after this many rounds whose values do not fit their gradients. Raising it
# gives nested kinks more time to settle, and wastes more calls on a closure that never fits.
MOST_MISFITS = 12


class Argument(NamedTuple):
    """A named term in one call."""

    kink: Kink
    r: Tensor
    weight: Tensor  # of the term in the loss. It broadcasts to r
    constraint: int | None  # its index among the constraints, if it is one


@dataclass
class TermMultipliers:
    """The multipliers of one named term. A checkpoint holds these fields by name."""

    center: Tensor
    # The term's σ is the common σ divided by this. For a kink it starts as a typical distance of r
    # from the kink, so that σ r is about as large as α, whatever the units of r.
    spread: Tensor
    alpha: Tensor  # at the last call that was not plain
    signed: Tensor  # whether r or α has had a negative entry in a call that held the centres
    violation: Tensor | None = None  # of a constraint's rows in the last round, as distances

    def maximise(self, argument: Argument, sigma: Tensor) -> Tensor:
        """Set α to the maximiser of the smoothed kink, and return it."""
        self.alpha = argument.kink.maximiser(torch.addcmul(self.center, argument.r, sigma), sigma)
        return self.alpha

    def hold(self, argument: Argument) -> Tensor:
        """Set α to the centre, as far as that gives a true cut, and return it."""
        if argument.constraint is None:
            # An r that is never negative may be convex and not affine, as a norm is. ⟨α, r⟩ is then
            # convex, and its tangent a cut, only for α ≥ 0.
            self.signed = self.signed | (argument.r.amin() < 0) | (self.alpha.amin() < 0)
            self.alpha = self.center.where(self.signed, self.center.relu())
        else:
            self.alpha = self.center
        return self.alpha

    def move_center(self, center: Tensor) -> None:
        self.center = center

    def set_spread(self, spread: Tensor) -> None:
        self.spread = spread

    def note_violation(self, violation: Tensor) -> None:
        self.violation = violation


class _Lagging(NamedTuple):
    """A constraint, with the violations of those rows whose σ is to rise."""

    term: TermMultipliers
    violation: Tensor  # zero on the other rows


class _CachedSigma(NamedTuple):
    """A term's σ, with the two values that it was computed from."""

    sigma: Tensor
    spread: Tensor
    common: float


class Multipliers(Saved):
    """The centres and the σ of all named terms, and whether smoothing them can be trusted."""

    SECTION = "multipliers"
    KEYS = keys(
        "sigma complete misfits entries", moved="centers_moved", to_scale="loss_is_unscaled"
    )

    def __init__(self, constraints: ConstraintRows) -> None:
        self.constraints = constraints
        self.terms: list[TermMultipliers] = []
        self.complete = False  # a whole smoothed call has shown the terms
        self.sigma = 1.0  # the factor that the σ of all terms have in common
        self.centers_moved = False  # since the last smoothed call at an iterate
        self.misfits: float = 0  # rounds whose values did not fit their gradients
        self.entries = 0.0  # of the kinks that the closure names, on an average rank
        self.loss_is_unscaled = False  # the closure returns the very loss that it differentiates
        self._sigmas: dict[int, _CachedSigma] = {}  # by the id of the term

    @property
    def usable(self) -> bool:
        """Whether smoothing may still be used in this run."""
        return self.misfits < MOST_MISFITS

    def count_misfit(self, fatal: bool) -> None:
        """Count a round whose values did not fit. A ``fatal`` one ends the smoothing."""
        self.misfits += MOST_MISFITS if fatal else 1

    def distrust(self) -> None:
        """Give up smoothing for the rest of the run."""
        self.misfits = math.inf
        self.terms = []

    def start_again(self) -> None:
        """Have the next smoothed call set up all terms anew."""
        self.complete = False
        self.centers_moved = True

    def note_entries(self, entries: float) -> None:
        self.entries = entries

    def note_loss_scale(self, unscaled: bool) -> None:
        self.loss_is_unscaled = unscaled

    def request_round(self) -> None:
        """The iterate needs a smoothed call before the search can go on from it."""
        self.centers_moved = True

    def begin_round(self) -> None:
        """The iterate has had its smoothed call at the present centres."""
        self.centers_moved = False

    def begin_smoothed_call(self) -> None:
        """Drop any terms from a first smoothed call that did not finish."""
        if not self.complete:
            self.terms = []

    def end_smoothed_call(self) -> None:
        """The call has shown all terms, so later calls must match them."""
        self.complete = True

    def term_for(
        self, position: int, r: Tensor, spread: Callable[[], Tensor]
    ) -> TermMultipliers | None:
        """The term at this position of the backward pass, or None if it does not match r.

        The first smoothed call creates the terms, each with its ``spread()`` and a zero centre.
        """
        if not self.complete:
            center = torch.zeros_like(r, memory_format=torch.contiguous_format)
            signed = r.new_zeros((), dtype=torch.bool)
            self.terms.append(TermMultipliers(center, spread(), alpha=center, signed=signed))
        if position < len(self.terms) and self.terms[position].center.shape == r.shape:
            return self.terms[position]
        return None

    def sigma_of(self, term: TermMultipliers) -> Tensor:
        """The term's own σ: the common one, divided by its spread."""
        cached = self._sigmas.get(id(term))
        if not cached or cached.spread is not term.spread or cached.common != self.sigma:
            sigma = self.sigma / term.spread.nan_to_num(1.0)
            cached = _CachedSigma(sigma, term.spread, self.sigma)
            self._sigmas[id(term)] = cached
        return cached.sigma

    def scale_sigma(self, factor: float) -> None:
        """Multiply the σ of all terms. A larger σ smooths less."""
        self.sigma *= factor

    def adopt_sigmas(self, sigmas: Sequence[Tensor]) -> None:
        """Give each term the σ that a step has found to be in balance with the problem."""
        for term, sigma in zip(self.terms, sigmas, strict=False):
            term.set_spread((self.sigma / sigma).to(term.center))

    def move_centers(self, alpha: Tensor) -> None:
        """Put the centres at α, which has the entries of all terms in order, or none at all."""
        if not len(alpha):
            return
        parts = alpha.split([term.center.numel() for term in self.terms])
        for term, part in zip(self.terms, parts, strict=True):
            term.move_center(part.view(term.center.shape).to(term.center))

    def recenter(self, arguments: Sequence[Argument], may_raise_sigma: bool) -> None:
        """End a round: move each centre to its α of the call that had these ``arguments``.

        With ``may_raise_sigma``, σ rises on each row of a constraint that is ``LAGGING``.
        """
        lagging = []
        for term, argument in zip(self.terms, arguments, strict=False):
            if argument.constraint is not None:
                norm = self.constraints.norm(argument.constraint, term.center)
                # α moves by σ times the violation, and the row's norm turns that into a distance.
                violation = (term.alpha - term.center).abs_() / (self.sigma_of(term) * norm)
                if may_raise_sigma and term.violation is not None:
                    lags = violation > LAGGING * term.violation
                    lagging.append(_Lagging(term, violation * lags))
                term.note_violation(violation)
            term.move_center(term.alpha)
        if lagging:
            self._raise_sigma(lagging)
        self.centers_moved = True

    def _raise_sigma(self, lagging: list[_Lagging]) -> None:
        """Raise each row's σ in proportion to the given violation. The worst row's σ doubles."""
        violations = [term.violation for term in self.terms if term.violation is not None]
        worst = torch.stack([violation.amax() for violation in violations]).amax()
        for each in lagging:
            each.term.set_spread(each.term.spread / (1 + ratio(each.violation, worst)))

    def save(self, record: Record) -> None:
        super().save(record)
        if self.terms:
            record.own["terms"] = [dict(vars(term)) for term in self.terms]

    def load(self, record: Record) -> None:
        super().load(record)
        self.terms = [TermMultipliers(**term) for term in record.own.get("terms", [])]
