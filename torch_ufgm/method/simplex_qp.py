"""A small quadratic program on the simplex, solved on the host."""

from __future__ import annotations

import numpy as np


def simplex_qp(
    H: np.ndarray,
    b: np.ndarray,
    w: np.ndarray,
    tolerance: float,
    noise: float,
    vital: int | None = None,
) -> np.ndarray:
    """Minimise ``wᵀHw / 2 − bᵀw`` over the simplex by an active-set method, warm-started at w.

    H is positive semidefinite up to the relative ``noise``, and often singular: Newton steps are
    damped by that much, so one along a flat direction runs until a weight reaches zero.
    The result is within ``tolerance`` of the minimum unless rounding stops it first. If only the
    ``vital`` weight must be that near optimal, the tolerance for the rest widens with each pivot.
    """
    size = len(b)
    system = np.ones((size + 1, size + 1))  # the last row keeps the weights' sum
    system[:size, :size] = H
    system[size, size] = 0.0
    system.flat[: size * (size + 2) : size + 2] += noise * H.diagonal() + 1e-6 * tolerance
    descent = np.zeros(size + 1)
    active = np.ones(size + 1, dtype=bool)
    heights = b - H @ w
    repeats = 0
    for pivots in range(2 * size):
        rise = np.subtract(heights, w @ heights, out=descent[:size])
        best = rise.argmax()
        slack = 1.0 if vital is None or rise[vital] > tolerance else 1 + pivots**2 / 12
        if not rise[best] > slack * tolerance or repeats > 4:
            break
        np.greater(w, 0, out=active[:size])
        active[best] = True
        try:
            moved = _descend(system, descent, active.nonzero()[0], w)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(moved[0]):
            break
        # A damped step falls short and is worth repeating, but rounding never lets up.
        repeats += w[best] > 0 or moved[best] == 0
        w, heights = moved, b - H @ moved
    return w


def _descend(system: np.ndarray, descent: np.ndarray, rows: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Take Newton steps on the weights in ``rows``, dropping each one that reaches zero."""
    start = w[rows[:-1]]
    while True:
        move = np.linalg.solve(system.take(rows, 0).take(rows, 1), descent[rows])[:-1]
        end = start + move
        falling = (end < 0).nonzero()[0]
        if not len(falling):
            moved = np.zeros(len(w))
            moved[rows[:-1]] = end / end.sum()
            return moved
        room = start[falling] / -move[falling]
        blocking = room.argmin()
        share, stays = room[blocking], rows != rows[falling[blocking]]
        start = np.maximum(start + share * move, 0.0)[stays[:-1]]
        rows, descent = rows[stays], (1 - share) * descent
