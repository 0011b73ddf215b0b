"""The Lagrangian's Hessian H, and the Jacobian A of the named terms' arguments r.

Both start as forward differences. If the columns of D are the probes' moves, then

    H = (changes of the gradient) D⁺,    A = (changes of r) D⁺,

with the pseudo-inverse D⁺. H is then made symmetric and positive semidefinite. After each trial H
gets a BFGS update, and A gets Broyden's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...composite import Composite

# A direction is not learnt if the probes span it by less than this share of the best one. Raising
# it leaves out more directions, in which the differences would be mostly rounding.
MIN_SPANNED_SHARE = 1e-3

# A move and a change of gradient update H only if the cosine of their angle exceeds this. Raising
# it skips more updates.
MIN_COSINE = 1e-3

# The scale of a row of H is at least the dtype's least normal number to this power, so that a row
# of zeros can be divided by it. Raising it lowers that floor toward underflow.
MIN_SCALE_POWER = 0.25

# The machine epsilon to this power is added to the scaled diagonal, so that a singular H counts as
# semidefinite despite its rounding. Raising it sends more matrices to an eigendecomposition.
DIAGONAL_SHIFT_POWER = 0.75


@dataclass
class Derivatives:
    """H and A. Until ``finished`` is called, column j holds the change along probe j."""

    H: Tensor
    A: Tensor
    moves: Tensor  # D; or just its diagonal, if Ψ is separable; or empty, once finished
    done: int = 0  # the probes that have been noted

    @classmethod
    def blank(cls, x: Tensor, rows: int, space: Composite) -> Derivatives:
        """Return room for the probes around x, for terms with so many rows in all."""
        n = len(x)
        moves = x.new_zeros((n,) if space.separable else (n, n))
        return cls(x.new_zeros((n, n)), x.new_zeros((rows, n)), moves)

    def tensors(self) -> list[Tensor]:
        """Return the tensors that a checkpoint holds."""
        return [self.H, self.A, self.moves]

    @classmethod
    def restored(cls, tensors: list[Tensor], done: int) -> Derivatives:
        """Return the derivatives that had these ``tensors``, after so many probes."""
        return cls(H=tensors[0], A=tensors[1], moves=tensors[2], done=done)

    @property
    def complete(self) -> bool:
        """Whether every entry has had its probe."""
        return self.done >= len(self.H)

    def note(self, move: Tensor, slope_change: Tensor, row_change: Tensor) -> None:
        """Record the next probe: its move, and the changes of the gradient and of r."""
        j = self.done
        self.H[:, j] = slope_change
        self.A[:, j] = row_change
        self.moves[..., j] = move if self.moves.ndim > 1 else move[j]
        self.done += 1

    def finished(self) -> Derivatives:
        """Return the derivatives that the recorded changes imply."""
        moves = self.moves
        if moves.ndim == 1:
            lengths = moves.abs()
            inverse = moves.reciprocal().masked_fill(lengths == 0, 0.0)
            H = _symmetric(self.H * inverse, lengths)
            A = self.A * inverse
        else:
            lengths = moves.norm(dim=0).clamp_min(torch.finfo(moves.dtype).tiny)
            unit_inverse = torch.linalg.pinv(moves / lengths, rtol=MIN_SPANNED_SHARE)
            inverse = unit_inverse / lengths.unsqueeze(1)
            # D D⁺ projects onto the directions that were probed. Their errors are mixed, so all
            # columns count as equally exact.
            H = _symmetric(moves @ inverse @ self.H @ inverse, torch.ones_like(lengths))
            A = self.A @ inverse
        return Derivatives(_without_negative_curvature(H), A, moves[:0], self.done)

    def natural_sizes(self, objective: float, like: Tensor) -> Tensor:
        """Return each entry's natural size, or zero where H shows none.

        That is the move over which its curvature alone would change the objective by its own size.
        """
        return (abs(objective) / self.H.diagonal()).sqrt().to(like).nan_to_num(0.0, 0.0)

    def update(
        self, move: Tensor, slope_change: Tensor, row_change: Tensor, metric: Tensor
    ) -> None:
        """Apply Broyden's update to A and the BFGS update to H. Lengths are in ``metric``."""
        scaled_move = metric * move
        squared_length = float(scaled_move.dot(move))
        if not squared_length > 0:
            return
        missed = row_change - self.A.mv(move)
        self.A = torch.addr(self.A, missed, scaled_move, alpha=1 / squared_length)

        curvature = _clear_curvature(slope_change, move, metric, squared_length)
        if curvature is None:
            return
        modelled_change = self.H.mv(move)
        modelled_curvature = _clear_curvature(modelled_change, move, metric, squared_length)
        H = self.H
        if modelled_curvature is not None:
            H = torch.addr(H, modelled_change, modelled_change, alpha=-1 / modelled_curvature)
        self.H = torch.addr(H, slope_change, slope_change, alpha=1 / curvature)


def _clear_curvature(
    slope_change: Tensor, move: Tensor, metric: Tensor, squared_length: float
) -> float | None:
    """Return ``⟨slope_change, move⟩``, or None if it is negative or too near zero to divide by."""
    curvature = float(slope_change.dot(move))
    squared_change = float(slope_change.dot(slope_change / metric))
    if curvature > MIN_COSINE * math.sqrt(squared_change * squared_length):
        return curvature
    return None


def _symmetric(H: Tensor, lengths: Tensor) -> Tensor:
    """Return a symmetric estimate of the H whose columns came from probes of these lengths."""
    # An entry whose gradient never changed has no curvature, or its gradient is masked. Symmetry
    # would give it a gradient in the model, and so move an entry that the user holds fixed.
    H = H * H.any(dim=1)
    # Of the two estimates of an entry, the one from the longer probe has less rounding.
    weighted = H * lengths
    mean = ((weighted + weighted.T) / (lengths.unsqueeze(1) + lengths)).nan_to_num_(0.0)
    # Their disagreement shows how far below zero rounding may have pushed an eigenvalue.
    shorter = lengths.unsqueeze(1).minimum(lengths)
    disagreement = ((H - H.T) * lengths * shorter).norm(dim=1) / lengths.square()
    mean.diagonal().clamp_min_(0).add_(disagreement.nan_to_num(0.0, 0.0))
    return mean


def _without_negative_curvature(H: Tensor) -> Tensor:
    """Return H with no negative eigenvalues, which a probe across a nested kink can bring."""
    finfo = torch.finfo(H.dtype)
    scales = H.abs().amax(1).sqrt().clamp_min(finfo.tiny**MIN_SCALE_POWER)
    scaled = H / scales / scales.unsqueeze(1)
    scaled.diagonal().add_(finfo.eps**DIAGONAL_SHIFT_POWER)
    is_semidefinite = not torch.linalg.cholesky_ex(scaled).info
    if is_semidefinite:
        return H
    eigen = torch.linalg.eigh(scaled)
    vectors = eigen.eigenvectors * scales.unsqueeze(1)
    return vectors * eigen.eigenvalues.clamp_min(0) @ vectors.T
