"""Tensor operations that the optimizer dispatches per closure call. On a GPU, most launch a kernel.

Those of the closure itself, counted on a plain call, are left out. So are views, which do no work.
"""

import sys
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ufgm import UFGM

from common.running import table
from problems.convex import PROBLEMS
from problems.named import denoising

CASES = {
    "ridge SVM": PROBLEMS["dense_svm"],
    "lasso": PROBLEMS["lasso"],
    "total variation": lambda: denoising(64),
}


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.counts[op] += not op.is_view and not isinstance(result, torch.dtype | int)
        return result


def row(name):
    problem = CASES[name]()

    def closure():
        (loss := problem.loss()).backward()
        return loss

    with Counting() as own:
        closure()
    optimizer = UFGM(problem.groups, eps=1e-9, rtol=1e-6)
    with Counting() as run:
        calls = optimizer.minimize(closure, 500).evaluations
    return name, calls, f"{run.counts.total() / calls - own.counts.total():.1f}"


if __name__ == "__main__":
    table("operations per call", "problem | calls | operations", map(row, sys.argv[1:] or CASES))
