"""A Hessian and a Jacobian from closure calls: one along each entry, with the multipliers held."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...composite import Composite

# Powers of the closure's precision. A probe moves an entry by the first times its own size, plus
# the second times a typical entry's: long enough for rounding, and short enough for curvature.
OWN, TYPICAL = 1 / 3, 0.4
SPANNED = 1e-3  # of the longest move: a direction that the probes span less is not learnt
SEEN = 1e-3  # a secant pair changes H only if its slope and its move are this far from orthogonal


@dataclass
class Derivatives:
    """While the probes go on, column j holds the change along probe j."""

    H: Tensor
    A: Tensor
    moves: Tensor  # the probes' moves as columns; or just the diagonal, if Ψ is separable
    done: int = 0

    @classmethod
    def blank(cls, x: Tensor, rows: int, space: Composite) -> Derivatives:
        n = len(x)
        moves = x.new_zeros((n,) if space.separable else (n, n))
        return cls(x.new_zeros((n, n)), x.new_zeros((rows, n)), moves)

    @property
    def complete(self) -> bool:
        return self.done >= len(self.H)

    def note(self, move: Tensor, slope_change: Tensor, row_change: Tensor) -> None:
        j = self.done
        self.H[:, j], self.A[:, j] = slope_change, row_change
        self.moves[..., j] = move if self.moves.ndim > 1 else move[j]
        self.done += 1

    def finished(self) -> Derivatives:
        H, A, moves = self.H, self.A, self.moves
        if moves.ndim == 1:
            size = moves.abs()
            inverse = moves.reciprocal().masked_fill(size == 0, 0.0)
            H, A, reach = H * inverse, A * inverse, size.unsqueeze(1) + size
        else:
            lengths = moves.norm(dim=0).clamp_min(torch.finfo(H.dtype).tiny)
            inverse = torch.linalg.pinv(moves / lengths, rtol=SPANNED) / lengths.unsqueeze(1)
            H, A = moves @ inverse @ H @ inverse, A @ inverse
            size, reach = torch.ones_like(lengths), lengths.new_full((), 2.0)
        # Of two estimates of an entry, that from the longer probe has less rounding.
        weighted = H * size
        mean = ((weighted + weighted.T) / reach).nan_to_num_(0.0)
        # Their disagreement shows how far below zero an eigenvalue may have been pushed.
        doubt = ((H - H.T) * size * size.unsqueeze(1).minimum(size)).norm(dim=1) / size.square()
        mean.diagonal().clamp_min_(0).add_(doubt.nan_to_num(0.0, 0.0))
        return Derivatives(_convex(mean), A, moves[:0], self.done)

    def natural_sizes(self, objective: float, like: Tensor) -> Tensor:
        """For each entry, the move over which its curvature alone would change the objective by
        the objective's own size; or zero where H shows none.
        """
        return (abs(objective) / self.H.diagonal()).sqrt().to(like).nan_to_num(0.0, 0.0)

    def update(
        self, move: Tensor, slope_change: Tensor, row_change: Tensor, metric: Tensor
    ) -> None:
        """Broyden's update of A, and the BFGS update of H."""
        along = metric * move
        if not (length := float(along.dot(move))) > 0:
            return
        self.A = torch.addr(self.A, row_change - self.A.mv(move), along, alpha=1 / length)
        H = self.H
        for change, sign in ((H.mv(move), -1), (slope_change, 1)):
            bend, size = float(change.dot(move)), float(change.dot(change / metric))
            if not bend > SEEN * math.sqrt(size * length):
                if sign > 0:
                    return
                continue
            H = torch.addr(H, change, change, alpha=sign / bend)
        self.H = H


def _convex(H: Tensor) -> Tensor:
    """H without its negative curvature, which a probe across a nested kink can bring."""
    size = H.abs().amax(1).sqrt().clamp_min(torch.finfo(H.dtype).tiny ** 0.25)
    scaled = H / size / size.unsqueeze(1)
    scaled.diagonal().add_(torch.finfo(H.dtype).eps ** 0.75)
    if not torch.linalg.cholesky_ex(scaled).info:
        return H
    values, vectors = torch.linalg.eigh(scaled)
    vectors = vectors * size.unsqueeze(1)
    return vectors * values.clamp_min(0) @ vectors.T


def nudges(x: Tensor, precision: float, length: float, units: Tensor) -> Tensor:
    """``units`` is each entry's natural size where an earlier Hessian has shown it, or zero."""
    size = x.abs()
    typical = size.masked_fill(size == 0, torch.nan).nanmedian().maximum(size.mean() / 8)
    typical = units.maximum(typical.nan_to_num(length / len(x) ** 0.5))
    return precision**OWN * size + precision**TYPICAL * typical


def probe_points(space: Composite, x: Tensor, nudge: Tensor, entries: range) -> list[Tensor]:
    """For each entry, the further from x of two opposite moves, put back in the hooks' domain."""
    if space.separable:
        up, down = space.start(x + nudge), space.start(x - nudge)
        ends = up.where(2 * (up - x) >= x - down, down)
    points = []
    for j in entries:
        if space.separable:
            points.append(point := x.clone())
            point[j] = ends[j]
        else:
            move = torch.zeros_like(x)
            move[j] = nudge[j]
            up, down = space.start(x + move), space.start(x - move)
            points.append(up.where(1.01 * (up - x)[j] >= (x - down)[j], down))
    return points
