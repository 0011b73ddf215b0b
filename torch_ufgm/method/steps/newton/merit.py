"""How much a trial of Newton's step has gained, and how much the model predicted.

Both are measured by the exact-penalty merit function

    loss(x) + Ψ(x) + Σ merit weight · violation(x),

whose weights just exceed the multipliers of the model's solution, as is usual in sequential
quadratic programming.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .model import Model, Piece, Solution
from .samples import TermSample, is_sound, widened

# The merit weights are this many times the multipliers. Raising it much would reject good steps
# along a curved constraint.
MERIT_MARGIN = 1.25


class MeritChange(NamedTuple):
    """A trial, set against the point that the model was built at."""

    move: Tensor  # d
    squared_length: float  # of d, in the metric of the model's solution
    predicted: float  # the decrease of the merit function that the model predicts for d
    gain: float | None  # its true decrease; None if the trial or the prediction is of no use


class _Values(NamedTuple):
    """The named terms' part of the merit function."""

    kinks: float  # the weighted sum of the kinks' values
    penalty: float  # on the violations of the constraints, at the merit weights


def _values(pieces: list[Piece], r: Tensor, weight: Tensor, merit_weight: Tensor) -> _Values:
    """The terms' part of the merit function, for the arguments r."""
    kinks = 0.0
    penalty = 0.0
    for piece in pieces:
        span = piece.span
        if piece.constraint is None:
            values = piece.kink.value(r[span].view(piece.shape)).flatten()
            # A maximum or a norm has one value, and one weight, for several rows.
            kinks += float((values * weight[span].view(len(values), -1)[:, 0]).sum())
        else:
            violations = piece.kink.maximiser(r[span], 1.0).abs()
            penalty += float((merit_weight[span] * violations * weight[span]).sum())
    return _Values(kinks, penalty)


def compare(model: Model, solution: Solution, base: TermSample, trial: TermSample) -> MeritChange:
    """The predicted and the true decrease from ``base`` to ``trial``, the call at the solution."""
    d = widened(trial.point.x) - model.x
    squared_length = float(d.dot(solution.metric * d))
    size = solution.alpha.abs()
    merit_weight = MERIT_MARGIN * torch.maximum(size, (size + base.alpha.abs()) / 2)

    def values_at(r: Tensor) -> _Values:
        return _values(base.pieces, r, base.weight, merit_weight)

    row_change = model.A.mv(d)
    before = values_at(base.r)
    after = values_at(base.r + row_change)
    psi_rise = float(model.space.value(trial.point.x)) - float(model.space.value(base.point.x))
    # The model's gradient is the Lagrangian's, so the terms' share is taken out of it.
    slope = model.gradient.dot(d) - (base.weight * base.alpha).dot(row_change)
    smooth_rise = float(slope + d.dot(model.H.mv(d)) / 2)
    terms_decrease = before.kinks + before.penalty - (after.kinks + after.penalty)
    predicted = terms_decrease - smooth_rise - psi_rise
    if not (is_sound(trial.point) and math.isfinite(predicted + squared_length)):
        return MeritChange(d, squared_length, predicted, gain=None)
    loss_decrease = base.point.loss - trial.point.loss
    gain = loss_decrease - psi_rise + before.penalty - values_at(trial.r).penalty
    return MeritChange(d, squared_length, predicted, gain)
