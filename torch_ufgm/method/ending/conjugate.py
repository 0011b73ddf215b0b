"""A quadratic model of the objective on a growing subspace, from probes in conjugate directions.

Each direction pⱼ comes with the change Δⱼ of the gradient along it, and the curvature κⱼ = ⟨pⱼ,
Δⱼ⟩. The directions are conjugate: ⟨pᵢ, Δⱼ⟩ = 0 for i ≠ j. So for a gradient g the model's minimiser
is

    d = −Σ pⱼ ⟨g, pⱼ⟩ / |κⱼ|,   and it gains   Σ ⟨g, pⱼ⟩² / (2 |κⱼ|),

which is half the squared Newton decrement on that subspace. With the absolute values, d also leads
downhill where the curvature is negative.

Differences of gradients are inexact, so ⟨pᵢ, Δⱼ⟩ is exactly zero only for i < j. Projections solve
with that triangular matrix, since its small entries would otherwise spoil the later directions.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import on_device
from ..oracle.evaluator import Evaluator


class ConjugateModel:
    """Holds up to ``capacity`` directions, each with as many entries as ``like``."""

    def __init__(self, evaluator: Evaluator, like: Tensor, capacity: int) -> None:
        self.read = evaluator.oracle.read
        self.count = 0
        self._moves = like.new_empty((capacity, len(like)))
        self._slope_changes = like.new_empty((capacity, len(like)))
        self._products = np.zeros((capacity, capacity))  # ⟨pᵢ, Δⱼ⟩, with κ on the diagonal
        # False for a flat direction, whose Δ is made up and only keeps later directions off it.
        self._is_curved = np.zeros(capacity, dtype=bool)

    def add(self, move: Tensor, slope_change: Tensor, curvature: float, is_curved: bool) -> None:
        """Add a direction that is conjugate to the others."""
        count = self.count
        if is_curved and count:
            products = self.read(self._slope_changes[:count].mv(move))
            self._products[count, :count] = products * self._is_curved[:count]
        self._products[count, count] = curvature
        self._moves[count] = move
        self._slope_changes[count] = slope_change
        self._is_curved[count] = is_curved
        self.count += 1

    def _inner(self, rows: Tensor, vector: Tensor) -> np.ndarray:
        return self.read(rows[: self.count].mv(vector)) if self.count else np.zeros(0)

    def _curved_shares(self, inner: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the matrix of the ⟨pᵢ, Δⱼ⟩, for the curved directions alone."""
        products = self._products[: self.count, : self.count]
        triangle = torch.from_numpy(products.T if transposed else products)
        right = torch.from_numpy(inner * self._is_curved[: self.count])[:, None]
        return torch.linalg.solve_triangular(triangle, right, upper=transposed)[:, 0].numpy()

    def _combined(self, rows: Tensor, shares: np.ndarray) -> Tensor:
        return rows[: self.count].T.mv(on_device(shares, rows))

    def _without_flat(self, vector: Tensor, tested_by: Tensor, removed: Tensor) -> Tensor:
        """Remove the vector's parts along the flat directions, which are orthogonal."""
        is_flat = ~self._is_curved[: self.count]
        if not is_flat.any():
            return vector
        shares = self._inner(tested_by, vector) / self._products.diagonal()[: self.count]
        return vector - self._combined(removed, shares * is_flat)

    def conjugate(self, move: Tensor) -> Tensor:
        """The part of a move that is conjugate to the directions."""
        shares = self._curved_shares(self._inner(self._slope_changes, move), transposed=True)
        move = move - self._combined(self._moves, shares)
        return self._without_flat(move, self._slope_changes, self._moves)

    def conjugate_pair(self, move: Tensor, slope_change: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a move that has been probed, whose own Δ shows that part more exactly."""
        shares = self._curved_shares(self._inner(self._moves, slope_change))
        move = move - self._combined(self._moves, shares)
        move = self._without_flat(move, self._slope_changes, self._moves)
        return move, slope_change - self._combined(self._slope_changes, shares)

    def residual(self, gradient: Tensor) -> Tensor:
        """The gradient that would be left at the stationary point on the subspace."""
        gradient = self._without_flat(gradient, self._moves, self._slope_changes)
        shares = self._curved_shares(self._inner(self._moves, gradient))
        return gradient - self._combined(self._slope_changes, shares)

    def newton_step(self, gradient: Tensor) -> tuple[Tensor, float]:
        """The minimiser d for this gradient, and its gain."""
        curvatures = self._products.diagonal()[: self.count]
        shares = self._inner(self._moves, gradient) / curvatures * self._is_curved[: self.count]
        gain = float(shares**2 @ np.abs(curvatures)) / 2
        return self._combined(self._moves, -shares * np.sign(curvatures)), gain
