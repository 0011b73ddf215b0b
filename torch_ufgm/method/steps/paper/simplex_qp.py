"""A small quadratic program on the simplex, solved on the host."""

from __future__ import annotations

import numpy as np


def simplex_qp(
    H: np.ndarray, b: np.ndarray, w: np.ndarray, tolerance: float, noise: float
) -> np.ndarray:
    """Minimise ``wᵀHw / 2 − bᵀw`` over the simplex by an active-set method, warm-started at w.

    H is positive semidefinite up to the relative ``noise``, and often singular: Newton steps are
    damped by that much, so one along a flat direction runs until a weight reaches zero.
    The result is within ``tolerance`` of the minimum unless rounding stops it first.
    """
    size = len(b)
    system = np.ones((size + 1, size + 1))  # the last row keeps the weights' sum
    system[:size, :size] = H
    system[size, size] = 0.0
    system.flat[: size * (size + 2) : size + 2] += noise * H.diagonal() + 1e-6 * tolerance
    descent = np.zeros(size + 1)
    rise, rows, repeats = descent[:size], w.nonzero()[0].tolist(), 0
    for _ in range(2 * size):
        np.subtract(b, H.dot(w), out=rise)
        rise -= w.dot(rise)
        best = int(rise.argmax())
        if not rise[best] > tolerance or repeats > 4:
            break
        if entering := best not in rows:
            rows.append(best)
        try:
            w = _descend(system, descent, rows, w)
        except np.linalg.LinAlgError:
            break
        # A damped step falls short and is worth repeating, but rounding never lets up.
        repeats += not entering or best not in rows
    return w


def _descend(system: np.ndarray, descent: np.ndarray, rows: list[int], w: np.ndarray) -> np.ndarray:
    """Take Newton steps on the weights in ``rows``, removing each one that reaches zero."""
    w, left = w.copy(), 1.0  # the share of the descent that is still to go
    while True:
        index = np.array([*rows, len(w)])
        move = np.linalg.solve(system.take(index, 0).take(index, 1), descent.take(index))[:-1]
        index = index[:-1]
        start = w.take(index)
        end = start + left * move
        if end[end.argmin()] >= 0:
            w[index] = end / end.sum()
            return w
        if not len(falling := (end < 0).nonzero()[0]):
            raise np.linalg.LinAlgError("the step is not finite")
        room = start.take(falling) / -move.take(falling)
        first = room.argmin()
        w[index] = np.maximum(start + room[first] * move, 0.0)
        w[rows.pop(falling[first])] = 0.0
        left -= room[first]
