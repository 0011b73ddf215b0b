"""A lower bound for a problem with no penalty, from cuts whose slopes enclose zero.

Let cut i have the slope gᵢ, and the height hᵢ at some common point. For weights w on the simplex,

    Σ wᵢgᵢ = 0   implies   min F ≥ Σ wᵢhᵢ,

as that mix is a constant below F. The slopes are rounded, so the weights that cancel the true
slopes are unknown. They exist if the change of w that would remove the rounding is small beside w
itself, that is, if zero lies inside the slopes' convex hull by a margin. That test fails, as it
should, where the minimisers are unbounded.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

# The most corrections of the weights. Raising it lets a worse guess succeed, at one QR
# factorisation for each.
MOST_CORRECTIONS = 12

# A correction lowers a weight by at most this share of itself. Raising it takes longer steps, and
# leaves some weights nearer to zero, where they give no margin.
MOST_FALL = 0.9

# The largest relative change of a weight that the residual and the slopes' rounding may call for.
# Raising it accepts zero nearer to the hull's boundary, and lowers the bound by more.
MOST_CHANGE = 0.5

# A correction that lowers no weight by more than this share ends the search with no bound.
# Raising it gives up sooner.
LEAST_FALL = MOST_CHANGE / 100


def enclosed(slopes: Tensor, heights: Tensor, guess: Tensor, noise: Tensor, spare: float) -> float:
    """A lower bound on the maximum of the cuts, or -inf if their slopes do not enclose zero.

    Args:
        slopes: one row for each cut.
        heights: the cuts' values at one point.
        guess: the weights of a mix whose slope is nearly zero.
        noise: how far each column of ``slopes`` may be off.
        spare: how much of the bound may be given up to put some weight on every cut.
    """
    matters = slopes.abs().amax(0) > 0  # F does not depend on the other entries
    slopes = slopes[:, matters]
    noise = noise[matters]
    cuts, unknowns = slopes.shape
    if cuts <= unknowns:
        return -math.inf
    weights = guess + (spare / (heights.amax() - heights)).clamp_max(1) / cuts
    # The weights must solve systemᵀw = goal: the mixed slope is zero, and they sum to 1.
    system = torch.cat([slopes, torch.ones_like(heights).unsqueeze(1)], 1)
    goal = torch.cat([torch.zeros_like(noise), noise.new_ones(1)])
    for _ in range(MOST_CORRECTIONS):
        weights = weights / weights.sum()
        response = _response(system, weights)
        change = response.mv(goal - system.T.mv(weights))
        uncertainty = (response[:, :-1] * noise).norm(dim=1) + change.abs()
        most_uncertainty, fall = torch.stack([uncertainty.amax(), -change.amin()]).tolist()
        if most_uncertainty <= MOST_CHANGE:
            return _lowest_height(heights, weights, uncertainty)
        if not LEAST_FALL < fall < math.inf:
            break
        weights = weights * (1 + change * min(MOST_FALL / fall, 1.0))
    return -math.inf


def _response(system: Tensor, weights: Tensor) -> Tensor:
    """The matrix that maps a residual to the least relative change of weights that removes it."""
    Q, R = torch.linalg.qr(system * weights.unsqueeze(1))
    return torch.linalg.solve_triangular(R, Q.T, upper=True).T


def _lowest_height(heights: Tensor, weights: Tensor, uncertainty: Tensor) -> float:
    """The mix's height, less the most it can fall if each weight is off by its relative share."""
    height = weights.dot(heights)
    fall = (weights * uncertainty).dot((heights - height).abs()) / (1 - MOST_CHANGE)
    return float(height - fall)
