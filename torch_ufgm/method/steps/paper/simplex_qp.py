"""A small convex quadratic program on the simplex, solved on the host:

    minimise wᵀHw / 2 − bᵀw    subject to w ≥ 0 and Σ w = 1.

The method is a primal active-set method. The *support* lists the weights that may be positive. Each
iteration adds the weight with the steepest descent to it, and then takes Newton steps on the
support, which drop each weight that reaches zero. The loop ends on the Frank-Wolfe gap
``max(b − Hw) − ⟨w, b − Hw⟩``, which bounds the distance to the minimum value.
"""

from __future__ import annotations

import numpy as np

# The iterations allowed for each weight. Raising it delays giving up on a problem that cycles.
ITERATIONS_PER_WEIGHT = 2

# The iterations allowed that add no weight to the support. A damped step falls short and is worth
# repeating, but a gap that comes from rounding never closes. Raising it spends more steps on that.
MAX_REPEATS = 4

# This share of the tolerance is added to the diagonal of H, so that even a zero row can be solved
# for. Raising it shortens the Newton steps.
DAMPING_SHARE = 1e-6


def simplex_qp(
    H: np.ndarray, b: np.ndarray, w: np.ndarray, tolerance: float, noise: float
) -> np.ndarray:
    """Return the minimiser of ``wᵀHw / 2 − bᵀw`` on the simplex, starting from the feasible w.

    H is positive semidefinite up to the relative error ``noise``, and often singular. Newton steps
    are damped by that much, so a step along a flat direction runs until a weight reaches zero.
    The result's value is within ``tolerance`` of the minimum, unless rounding prevents that.
    """
    size = len(b)
    # The KKT matrix [[H + damping, 1], [1ᵀ, 0]]. Its last row keeps the sum of the weights.
    kkt = np.ones((size + 1, size + 1))
    kkt[:size, :size] = H
    kkt[size, size] = 0.0
    diagonal_of_H = slice(0, size * (size + 2), size + 2)
    kkt.flat[diagonal_of_H] += noise * H.diagonal() + DAMPING_SHARE * tolerance
    right_side = np.zeros(size + 1)
    descent = right_side[:size]  # a view: the rate of decrease from w toward each vertex
    support = w.nonzero()[0].tolist()
    repeats = 0
    for _ in range(ITERATIONS_PER_WEIGHT * size):
        np.subtract(b, H.dot(w), out=descent)
        descent -= w.dot(descent)
        steepest = int(descent.argmax())
        if not descent[steepest] > tolerance or repeats > MAX_REPEATS:  # this form also catches NaN
            break
        is_new = steepest not in support
        if is_new:
            support.append(steepest)
        try:
            w = _minimise_on_support(kkt, right_side, support, w)
        except np.linalg.LinAlgError:
            break
        if not (is_new and steepest in support):
            repeats += 1
    return w


def _minimise_on_support(
    kkt: np.ndarray, right_side: np.ndarray, support: list[int], w: np.ndarray
) -> np.ndarray:
    """Return w after Newton steps on the support. A weight that reaches zero leaves ``support``."""
    w = w.copy()
    remaining = 1.0  # the share of ``right_side`` that earlier partial steps have left
    while True:
        kkt_rows = np.array([*support, len(w)])
        matrix = kkt.take(kkt_rows, 0).take(kkt_rows, 1)
        direction = np.linalg.solve(matrix, right_side.take(kkt_rows))[:-1]
        rows = kkt_rows[:-1]
        start = w.take(rows)
        end = start + remaining * direction
        if end[end.argmin()] >= 0:  # on so few entries this is quicker than ``min``
            w[rows] = end / end.sum()
            return w
        negative = (end < 0).nonzero()[0]
        if not negative.size:
            raise np.linalg.LinAlgError("the step is not finite")
        lengths_to_zero = start.take(negative) / -direction.take(negative)
        blocking = lengths_to_zero.argmin()
        length = lengths_to_zero[blocking]
        w[rows] = np.maximum(start + length * direction, 0.0)
        dropped = support.pop(negative[blocking])
        w[dropped] = 0.0
        remaining -= length
