"""Nonnegative least squares, in the form that finds the nearest point of a polyhedron.

    minimise ‖Ew − e‖ over w ≥ 0,   where e is the last unit vector.

If column i of E is (gᵢ, hᵢ), the solution is proportional to the multipliers of the problem
min ‖x‖ subject to ⟨gᵢ, x⟩ ≥ hᵢ. The reduction and the active-set method are those of Lawson and
Hanson, *Solving Least Squares Problems*.
"""

from __future__ import annotations

import numpy as np

# The iterations allowed for each weight. The method is finite, but rounding can make it cycle.
# Raising it lets a cycle run longer.
ITERATIONS_PER_WEIGHT = 3


def least_distance(E: np.ndarray) -> np.ndarray:
    """The weights w ≥ 0 that bring ``E @ w`` nearest to the last unit vector."""
    goal = np.eye(len(E))[-1]
    weights = np.zeros(E.shape[1])
    for _ in range(ITERATIONS_PER_WEIGHT * len(weights)):
        used = weights > 0
        descent = np.where(used, 0.0, E.T @ (goal - E @ weights))
        if not descent.max() > 0:
            break
        used[descent.argmax()] = True
        weights = _solve_on(used, E, goal, weights)
    return weights


def _solve_on(used: np.ndarray, E: np.ndarray, goal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The least-squares solution on the ``used`` columns, less those that must be dropped.

    While the solution has a negative entry, the ``weights`` move toward it until one reaches zero,
    and that column is dropped.
    """
    used = used.copy()
    while True:
        solution = np.zeros_like(weights)
        solution[used], *_ = np.linalg.lstsq(E[:, used], goal, rcond=0)
        negative = np.flatnonzero(solution < 0)
        if not len(negative):
            return solution
        steps_to_zero = weights[negative] / (weights - solution)[negative]
        weights = np.maximum(weights + steps_to_zero.min() * (solution - weights), 0.0)
        used[negative[steps_to_zero.argmin()]] = False
