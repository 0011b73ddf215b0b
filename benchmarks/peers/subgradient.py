"""The methods that the paper's Figure 2 compares with, on ``f(x) + ‖x‖² / 2`` from x = 0.

``oracle(x)`` gives f and a subgradient. Each method yields the objective at every call.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from problems.paper import Oracle


def subgradient(oracle: Oracle, size: int, length: float) -> Iterator[float]:
    x = np.zeros(size)
    for k in itertools.count():
        value, g = oracle(x)
        yield value + x @ x / 2
        x = x - length / (k + 1) * (g + x)


def dual_averaging(oracle: Oracle, size: int, power: int) -> Iterator[float]:
    """Xiao's regularised dual averaging, with weights k ** power and β = √k."""
    x, gradients, weights = np.zeros(size), np.zeros(size), 0.0
    for k in itertools.count(1):
        value, g = oracle(x)
        yield value + x @ x / 2
        gradients, weights = gradients + k**power * g, weights + k**power
        x = -gradients / (weights + np.sqrt(k))


BASELINES = {
    **{f"subgradient {c:g}/(k+1)": partial(subgradient, length=c) for c in (0.1, 1, 10)},
    **{
        f"dual averaging {w}": partial(dual_averaging, power=p)
        for p, w in enumerate(["1", "k", "k²"])
    },
}
