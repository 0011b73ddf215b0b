"""Seeded fits with more features than rows, whose optimum lies on every kink at once.

The loss is 0 there, so rounding can put a point on the flat side of a kink that it has in truth
crossed. ``python tests/sweeps/margins.py 1000`` runs that many, and prints each untruth.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM, nonsmooth, prox

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from support.problems import parameter, said_by
from sweeps import fits
from sweeps.driver import main

# Of margins m, with kinks from k, which is torch or nonsmooth; and the margins that cost nothing.
LOSSES = {
    "hinge": (lambda k, m: k.relu(1 - m).sum(), lambda m: m >= 1),
    "worst": (lambda k, m: k.relu(k.max(1 - m)), lambda m: m >= 1),
    "tube": (lambda k, m: k.relu(k.abs(1 - m) - 0.125).sum(), lambda m: cp.abs(1 - m) <= 0.125),
    "absolute": (lambda k, m: k.abs(1 - m).sum(), lambda m: m == 1),
}
# The operator, its cvxpy formula, and its degree.
PENALTIES = {
    "ridge": (prox.Ridge(1.0), lambda w: cp.sum_squares(w) / 2, 2),
    "l1": (prox.L1(1.0), cp.norm1, 1),
    "norm": (prox.L2Norm(1.0), cp.norm, 1),
}
WRITTEN = {"ridge": lambda w: w @ w / 2, "l1": lambda w: w.abs().sum(), "norm": torch.norm}
# A reference this small is the optimum: the multipliers sum to about twice it, so none exceeds
# the kinks' slope.
EXACT_BELOW = 0.1


class Margins:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        pick = lambda *options: options[rng.integers(len(options))]  # noqa: E731
        self.loss, self.penalty = pick("hinge", *LOSSES), pick("ridge", "ridge", *PENALTIES)
        self.dtype, self.named = pick(torch.float32, torch.float32, torch.float64), pick(0, 0, 1)
        self.memory, self.budget = pick("auto", "auto", "auto", 8, 0), pick(500, 1500)
        self.rtol, self.intercept = pick(1e-2, 1e-3, 1e-5), pick(False, False, True)
        self.cancels = pick(0, 0, 1e2 if self.dtype == torch.float32 else 1e10)
        self.given, self.spread = pick(False, False, False, True), pick(1, 2, 3)
        rows, columns = pick((4, 20), (10, 60), (30, 300))
        scales = 10 ** rng.uniform(0, self.spread, columns)
        self.A = (rng.normal(size=(rows, columns)) * scales).astype(np.float32).astype(float)
        self.labels = (-1.0) ** np.arange(rows)
        self.written = pick(False, True)  # the penalty is in the closure, in plain PyTorch

    __str__ = fits.Trial.__str__

    def reference(self):
        """The least penalty at which the loss is 0. It is the optimum, or else above it."""
        (_, formula, degree), size = PENALTIES[self.penalty], np.abs(self.A).max()
        w, b = cp.Variable(self.A.shape[1]), cp.Variable() * self.intercept
        free = LOSSES[self.loss][1](self.A / size @ w + b * self.labels)
        return fits.reference(formula(w), [free]).value / size**degree

    def run(self, optimum):
        """The status, the warnings, and the objective at the result, in float64."""
        w, b = parameter(0 * self.A[0], self.dtype), parameter(0.0, self.dtype)
        A, labels, op = torch.tensor(self.A), torch.tensor(self.labels), PENALTIES[self.penalty][0]

        def loss(dtype=self.dtype, cancels=self.cancels, named=self.named):
            margins = A.to(dtype) @ w.to(dtype) + b * labels.to(dtype)
            kinks = nonsmooth if named else torch
            return LOSSES[self.loss][0](kinks, (margins + cancels) - cancels)

        optimizer = UFGM(
            [
                {"params": [w], "prox": None if self.written else op},
                {"params": [b] * self.intercept},
            ],
            eps=self.rtol * optimum,
            memory=self.memory,
            optimal_value=optimum if self.given and optimum < EXACT_BELOW else None,
        )
        written = WRITTEN[self.penalty] if self.written else lambda w: 0
        status, said = said_by(optimizer, lambda: loss() + written(w), self.budget)
        with torch.no_grad():
            return status, said, (loss(torch.float64, 0, False) + op(w.double())).item()


def untruths(seed):
    """The run's outcome, and what it got wrong."""
    trial = Margins(seed)
    optimum = trial.reference()
    status, said, reached = trial.run(optimum)
    gap, slack = reached - optimum, 1e-7 * optimum  # the reference's own accuracy
    found = {
        "a false bound": status.lower_bound > optimum + slack,
        "a false gap": gap > status.gap + slack,
        "a false warning": any(text in said for text in ("line search", "ignored", "changed"))
        or ("contradict" in said and not trial.cancels),  # that warning also names noise
    }
    report = f"seed {seed}, true gap {gap:.1e}: {trial}\n  {status}\n  {said[:40]}"
    return str(status.outcome), [f"{what} with {report}" for what, is_so in found.items() if is_so]


if __name__ == "__main__":
    main(untruths)
