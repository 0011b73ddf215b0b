"""What a proof needs to know about the smoothed F near the solution of Newton's model.

A proof probes the smoothed F along single entries. For that the terms need a mild σ, and each probe
a length that suits the Hessian

    H + Σ weight · σ · aaᵀ, over the rows a of A whose multiplier is free to move,

and that does not carry any multiplier onto its bound or off it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...kinks import Interval
from .derivatives import Derivatives
from .model import Solution
from .samples import TermSample

# A probe may cover this share of the way to the nearest change of the active set. Raising it gives
# longer probes, whose slopes are less rounded but may no longer be linear.
CLEARANCE = 0.5


class Smoothing(NamedTuple):
    """A σ for the proof's probes, and the smoothed F that it gives."""

    sigmas: list[Tensor]  # for each term
    curvature: Tensor  # the diagonal of the smoothed F's Hessian
    room: Tensor  # how far each entry can move before that Hessian jumps


def smoothing_for_proof(
    base: TermSample, derivatives: Derivatives, solution: Solution
) -> Smoothing:
    """Return the smoothing with the solver's first σ, which is in balance with the problem."""
    sigmas = []
    curvature = derivatives.H.diagonal()
    inverse_room = torch.zeros_like(curvature)
    for piece in base.pieces:
        kink = piece.kink
        A = derivatives.A[piece.span]
        sigma = solution.sigma[piece.span].view(piece.shape)
        if piece.constraint is None:  # all entries of a kink share one σ
            sigma = sigma.median()
        sigmas.append(sigma)
        alpha = base.alpha[piece.span].view(piece.shape)
        if isinstance(kink, Interval):
            u = alpha + sigma * base.r[piece.span].view(piece.shape)
            to_bound = (u - kink.lower).abs().minimum((u - kink.upper).abs()) / sigma
            rates = (A.abs() / to_bound.reshape(-1, 1)).nan_to_num_(0.0)
            inverse_room = inverse_room.fmax(rates.amax(0))
        free_sigma = kink.inside(alpha) * sigma
        curvature = curvature + A.square().T.mv(free_sigma.flatten() * base.weight[piece.span])
    return Smoothing(sigmas, curvature, CLEARANCE / inverse_room)
