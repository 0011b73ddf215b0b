"""The mirror step on a memory of cuts: minimise ``ξ(center, x) + a [max of the cuts + Ψ](x)``.

Its dual is a concave problem in weights w on the simplex. With x̂(w) the mirror step of the mixed
cut, the dual's gradient is the vector of the cuts' heights at x̂(w). Any w gives a true cut, so an
inexact solution can cost speed but never soundness.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite, signs
from .memory import Memory
from .simplex_qp import simplex_qp

NEWTON_STEPS = 16
CHEAP_STEPS = 4  # of them, before each pays a mirror step per cut for the true curvature
CHUNK = 1 << 22  # entries of the slopes that one product may copy


class Subproblem:
    def __init__(self, memory: Memory, space: Composite, center: Tensor, a: float) -> None:
        self.memory, self.space, self.center, self.a = memory, space, center, a
        self.k = k = memory.count
        self.eps = torch.finfo(center.dtype).eps
        self.damping = 1 / (1 + a * memory.curvatures)
        self.ridge_hessian = sum(
            map(np.multiply, a * self.damping, memory.gram[:, :k, :k]), np.zeros((k, k))
        )

    def solve(
        self, guess: np.ndarray, tolerance: float, vital: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and how far each cut is above their mix at x̂: at best, none is."""
        w = guess[: self.k].copy()
        if not w.any():
            w[self.memory.newest] = 1.0
        w /= w.sum()
        if self.space.quadratic:
            b = self.memory.offsets[: self.k] + self.damping @ self.memory.products(self.center)
            H = self.ridge_hessian
            w = simplex_qp(H, b, w, tolerance, 4 * self.eps, vital)
            heights = b - H @ w
        else:
            w, heights = self._newton(w, tolerance)
        return w, heights - w @ heights

    def _newton(self, w: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Maximise quadratic models of the dual, using only mirror steps and no value of Ψ."""
        heights, errors = self._heights(w), self.memory.errors[: self.k]
        H = None
        for done in range(NEWTON_STEPS):
            noise = w @ errors + (0.0 if H is None else self.eps * (w @ H.diagonal()))
            if not heights.max() - w @ heights > tolerance + noise:
                break
            rows = np.arange(self.k)
            if H is None or self.space.separable:
                H = self._hessian(w)
            elif done >= CHEAP_STEPS:
                rows = rows[(w > 0) | (heights > w @ heights)]
                H = self._measured_hessian(w, rows)
            goal, part = np.zeros(self.k), np.ix_(rows, rows)
            b = (heights + H @ w)[rows]
            goal[rows] = simplex_qp(H[part], b, w[rows], tolerance / 2, 4 * self.eps)
            if not (goal - w) @ (heights - w @ heights) > 0:
                break
            w_next, heights_next = self._search(w, goal, heights)
            H = _bfgs(H, w_next - w, heights - heights_next)
            w, heights = w_next, heights_next
        return w, heights

    def _heights(self, w: np.ndarray) -> np.ndarray:
        x_hat = self.space.mirror(self.center, self.memory.mix(w).slope, self.a)
        return self.memory.offsets[: self.k] + self.memory.read(
            self.memory.slopes[: self.k] @ x_hat
        )

    def _search(
        self, w: np.ndarray, goal: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go toward ``goal`` until the dual nearly stops rising."""
        move = goal - w
        initial = move @ (heights - w @ heights)
        low, low_rate, high, high_rate, t = 0.0, initial, 1.0, 0.0, 1.0
        for _ in range(12):
            reached = (1 - t) * w + t * goal
            heights = self._heights(reached)
            rate = move @ (heights - w @ heights)
            if not abs(rate) > 0.3 * initial or (t == 1 and rate > 0):
                break
            if rate > 0:
                low, low_rate, high_rate = t, rate, high_rate / 2
            else:
                high, high_rate = t, rate
            t = low + (high - low) * min(max(low_rate / (low_rate - high_rate), 0.01), 0.9)
        return reached, heights

    def _hessian(self, w: np.ndarray) -> np.ndarray:
        """The dual's curvature, with the mirror step's Jacobian replaced by a probed diagonal.

        That is exact for separable operators, and the start of a BFGS estimate for the others.
        """
        memory, space, a = self.memory, self.space, self.a
        slope = memory.mix(w).slope
        size = slope.abs() + self.center.abs() / a
        nudge = signs(slope) * (size + size.mean()) * math.sqrt(self.eps)
        change = space.mirror(self.center, slope - nudge, a) - space.mirror(self.center, slope, a)
        response = (change / nudge).nan_to_num(0.0, 0.0, 0.0).abs()
        for span in memory.spans:
            response[span] = 0.0
        H = slope.new_zeros((self.k, self.k))
        for index in response.nonzero().squeeze(1).split(CHUNK // self.k):
            columns = memory.slopes[: self.k].index_select(1, index).mul_(response[index].sqrt())
            H.addmm_(columns, columns.T)
        return self.ridge_hessian + memory.read(H).reshape(self.k, self.k)

    def _measured_hessian(self, w: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The dual's curvature among ``rows``, by finite differences."""
        memory, space, a = self.memory, self.space, self.a
        slope, slopes = memory.mix(w).slope, memory.slopes[: self.k]
        size, *squares = memory.read(
            (slope.abs() + self.center.abs() / a).square().sum(),
            *(slopes[row].dot(slopes[row]) for row in rows),
        )
        base, columns = space.mirror(self.center, slope, a), []
        for row, square in zip(rows, squares, strict=True):
            nudge = math.sqrt(self.eps * size / square) if size and square else 1.0
            moved = space.mirror(self.center, slope.add(slopes[row], alpha=-nudge), a)
            columns.append(slopes.mv(moved - base) / nudge)
        measured = np.nan_to_num(memory.read(*columns).reshape(len(rows), -1)[:, rows])
        values, vectors = np.linalg.eigh(measured + measured.T)
        H = np.zeros((self.k, self.k))
        H[np.ix_(rows, rows)] = vectors * (np.abs(values) / 2) @ vectors.T
        return H


def _bfgs(H: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    predicted = H @ move
    expected = move @ predicted
    if not expected > 0:
        return H + np.outer(change, change) / (move @ change) if move @ change > 0 else H
    if move @ change < 0.05 * expected:  # Powell's damping keeps H positive
        share = 0.95 * expected / (expected - move @ change)
        change = share * change + (1 - share) * predicted
    return (
        H + np.outer(change, change) / (move @ change) - np.outer(predicted, predicted) / expected
    )
