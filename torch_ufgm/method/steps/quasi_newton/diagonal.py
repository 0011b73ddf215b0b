"""The diagonal D that L-BFGS starts from, which is learnt from its pairs.

The update is Gilbert and Lemaréchal's (1989): rescale D to fit a pair (s, y), and keep the diagonal
of the BFGS update of D⁻¹. With ``⟨s, y⟩ = 1`` and a scale c, that is, entry by entry,

    1 / D⁺ = y² + (1 − s² / (D ⟨s, D⁻¹ s⟩)) / (c D).

The scale ``c = 1 / ⟨y, D y⟩`` gives the shortest sensible steps, and ``c = ⟨s, D⁻¹ s⟩`` the
longest. An exponent p from 0 to 1 chooses between them: ``c = ⟨s, D⁻¹ s⟩^p / ⟨y, D y⟩^(1 − p)``.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .pairs import Pair

# An entry keeps at least this share of its old curvature, which rounding could otherwise cancel.
# Raising it makes the diagonal slower to find flat entries.
MIN_KEPT_CURVATURE = 1e-4


class DiagonalUpdate:
    """Computes new diagonals. ``total`` sums a tensor over the ranks that share the parameters."""

    def __init__(self, total: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.total = total
        self._one = like.new_ones(())

    def fitted(self, diagonal: Tensor, pair: Pair, exponent: float) -> Tensor:
        """Return D⁺, with the scale c that the exponent p gives."""
        y_squares = pair.y * pair.y
        s_squares = (pair.s * pair.s).div_(diagonal)
        y_norm = self.total(y_squares.dot(diagonal))  # ⟨y, D y⟩
        s_norm = self.total(s_squares.sum())  # ⟨s, D⁻¹ s⟩
        # The formula's 1 − s² / (D ⟨s, D⁻¹ s⟩), moved so that it is at least MIN_KEPT_CURVATURE.
        kept = torch.addcdiv(
            self._one, s_squares, s_norm, value=MIN_KEPT_CURVATURE - 1, out=s_squares
        )
        inverse_scale = (y_norm * s_norm).pow_(-exponent).mul_(y_norm)
        kept.mul_(inverse_scale)
        return y_squares.addcdiv_(kept, diagonal).reciprocal_()

    def balanced(self, diagonal: Tensor, y: Tensor, free: Tensor) -> Tensor:
        """Return D with the ``free`` entries raised, until they make up half of ``⟨y, D y⟩``.

        The free entries are those that no ridge penalises, such as intercepts. An intercept can
        undo a shift of all the weights, and only the ridge resists that move. It is the slowest of
        all, unless the intercept's steps match those of the weights together. The factor is at most
        the ratio of their numbers, as one pair may hardly show an intercept.
        """
        # Each sum has two entries: the part of ⟨y, D y⟩, and the number of entries in that part.
        terms_and_ones = torch.stack([y * y * diagonal, torch.ones_like(y)])
        penalised_sums = self.total((terms_and_ones * ~free).sum(1))
        free_sums = self.total((terms_and_ones * free).sum(1))
        factor = (penalised_sums / free_sums).amin().nan_to_num(1.0).clamp_min(1)
        return diagonal.where(~free, diagonal * factor)
