"""The units in which Newton's model is solved, so that the solver ignores the problem's scaling.

Ruiz's equilibration finds a scale for each row and each column of the Jacobian A. In the scaled
variables one penalty parameter serves all rows: a typical slope over a typical distance. That gives
each row its first σ, and x the diagonal metric

    diag(H) + diag(Aᵀ diag(weight · σ) A).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kinks import Interval
from .model import Model, Piece

# The rounds of equilibration. Raising it balances A better, for two products with it in each.
EQUILIBRATIONS = 8

# A row's weight counts as at least this share of the largest, since σ is divided by it and it may
# be zero. Raising it distorts the terms with the smallest weights.
MIN_WEIGHT_SHARE = 1e-12

# The dtype's least normal number to this power is added to each weight, so that one can divide by
# a weight of zero. Raising it makes the addition smaller, and the quotients likelier to overflow.
WEIGHT_FLOOR_POWER = 0.25


class Scaling(NamedTuple):
    """The model's units."""

    metric: Tensor  # for each entry of x, a typical curvature
    weight: Tensor  # for each row, its weight, kept above zero
    sigma: Tensor  # for each row, the first σ, in that row's own units


class _Equilibration(NamedTuple):
    """The curvatures that a penalty parameter of 1 gives."""

    rows: Tensor  # of each row's argument; 0 for a row of zeros
    columns: Tensor  # of each entry of x: the diagonal of Aᵀ diag(rows) A


def scaling_of(model: Model) -> Scaling:
    """Return the units for this model."""
    unit = _equilibrate(model)
    penalty = _balanced_penalty(model, unit)
    metric = penalty * unit.columns + model.H.diagonal().clamp_min(0)
    # An entry with no curvature gets the one for which a gradient step is as long as x.
    metric = metric.where(metric > 0, _ratio_or_one(model.gradient.norm(), model.x.norm()))
    least_weight = model.weight.amax() * MIN_WEIGHT_SHARE if len(model.r) else 0.0
    weight_floor = torch.finfo(model.x.dtype).tiny ** WEIGHT_FLOOR_POWER
    weight = model.weight.clamp_min(least_weight) + weight_floor
    sigma = penalty * unit.rows.where(unit.rows > 0, 1.0) / weight
    return Scaling(metric, weight, sigma)


def _equilibrate(model: Model) -> _Equilibration:
    """Scale the rows and the columns of A in turn, toward a length of 1 for each."""
    squares = model.A.square()
    columns = torch.ones_like(model.x)
    rows = torch.ones_like(model.r)
    for _ in range(EQUILIBRATIONS if len(rows) else 0):
        lengths = squares.mv(columns)
        lengths = torch.cat([_largest_in_group(lengths[p.span], p) for p in model.pieces])
        rows = lengths.reciprocal().masked_fill(lengths == 0, 0.0)
        columns = (columns / squares.T.mv(rows)).sqrt().nan_to_num(1.0, 1.0)
    return _Equilibration(rows, squares.T.mv(rows))


def _largest_in_group(values: Tensor, piece: Piece) -> Tensor:
    """A maximum or a norm ties its last dimension together, so all of that needs one σ."""
    if isinstance(piece.kink, Interval):
        return values
    return values.view(piece.shape).amax(-1, keepdim=True).expand(piece.shape).flatten()


def _balanced_penalty(model: Model, unit: _Equilibration) -> float:
    """Return a typical slope over a typical distance, in the scaled variables."""
    column_scales = unit.columns.sqrt()
    row_scales = unit.rows.sqrt()
    row_slopes = model.weight * model.alpha
    slope = (model.gradient / column_scales).where(unit.columns > 0, 0.0).norm()
    slope += (row_slopes / row_scales).where(unit.rows > 0, 0.0).norm()
    distance = (model.x * column_scales).norm()
    distance += (model.r * row_scales).where(row_slopes != 0, 0.0).norm()
    return _ratio_or_one(slope, distance)


def _ratio_or_one(numerator: Tensor, denominator: Tensor) -> float:
    """Return the ratio if it is positive and finite, and otherwise 1."""
    ratio = float(numerator / denominator)
    return ratio if 0 < ratio < math.inf else 1.0
