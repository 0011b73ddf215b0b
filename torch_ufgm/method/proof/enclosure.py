"""A bound for a problem with no penalty: cuts whose slopes enclose zero.

Some mix of them is then level, and its height is below the optimal value. Slopes are rounded, so
zero must lie inside by a margin. That fails, as it should, where the minimisers are unbounded.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

CORRECTIONS = 12  # of the weights, each of which may take a weight
NEARLY_ALL = 0.9  # this share of the way to zero
MARGIN = 0.5  # the slopes' rounding may call for changing a weight by at most this share


def enclosed(slopes: Tensor, heights: Tensor, guess: Tensor, noise: Tensor, spare: float) -> float:
    """A lower bound, or -inf.

    The cuts have these ``heights`` at one point, and each entry of their ``slopes`` is off by
    about its ``noise``. ``guess`` is a mix that is nearly level. ``spare`` may be given up.
    """
    used = slopes.abs().amax(0) > 0  # F does not depend on the other entries
    slopes, noise, count = slopes[:, used], noise[used], len(slopes)
    if count <= slopes.shape[1]:
        return -math.inf
    # Every cut gets some weight, as much as it can have without lowering the mix by `spare`.
    w = guess + (spare / (heights.amax() - heights)).clamp_max(1) / count
    system = torch.cat([slopes, torch.ones_like(heights).unsqueeze(1)], 1)
    goal = torch.cat([torch.zeros_like(noise), noise.new_ones(1)])
    for _ in range(CORRECTIONS):
        w = w / w.sum()
        Q, R = torch.linalg.qr(system * w.unsqueeze(1))
        # The least relative change of the weights that removes a given residual.
        response = torch.linalg.solve_triangular(R, Q.T, upper=True).T
        change = response.mv(goal - system.T.mv(w))
        doubt = (response[:, :-1] * noise).norm(dim=1) + change.abs()
        worst, fall = torch.stack([doubt.amax(), -change.amin()]).tolist()
        if worst <= MARGIN:
            height = w.dot(heights)
            return float(height - (w * doubt).dot((heights - height).abs()) / (1 - MARGIN))
        if not MARGIN / 100 < fall < math.inf:
            break
        w = w * (1 + change * min(NEARLY_ALL / fall, 1.0))
    return -math.inf
