"""Seeded random problems against cvxpy: is everything that a run says true?

``python tests/sweeps/fits.py 3000`` runs that many, and prints each untruth. The tests run a slice.
"""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM, UFGMWarning, constraints, nonsmooth, prox

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from support.operators import CASES, SHAPE
from support.problems import Counted, parameter, solved
from sweeps.driver import main

BUDGET = 3000
# Of residuals r: in torch, and in cvxpy.
LOSSES = {
    "squares": (lambda r: r.square().sum() / 2, lambda r: cp.sum_squares(r) / 2),
    "logistic": (lambda r: torch.logaddexp(r, 0 * r).sum(), lambda r: cp.sum(cp.logistic(r))),
    "poisson": (lambda r: (r.exp() - r).sum(), lambda r: cp.sum(cp.exp(r) - r)),
    "huber": (
        lambda r: torch.nn.functional.huber_loss(r, 0 * r, reduction="sum"),
        lambda r: cp.sum(cp.huber(r)) / 2,
    ),
    "absolute": (lambda r: r.abs().sum(), cp.norm1),
    "hinge": (lambda r: r.relu().sum(), lambda r: cp.sum(cp.pos(r))),
    "largest": (lambda r: 9 * r.abs().max(), lambda r: 9 * cp.norm_inf(r)),
    "norm": (lambda r: 5 * r.norm(), lambda r: 5 * cp.norm(r)),
}
NAMED = {
    "absolute": lambda r: nonsmooth.abs(r).sum(),
    "hinge": lambda r: nonsmooth.relu(r).sum(),
    "largest": lambda r: 9 * nonsmooth.max(nonsmooth.abs(r)),
    "norm": lambda r: 5 * nonsmooth.norm(r),
}
# Written in the closure, beside the hook: in torch, and in cvxpy. The last four only look like one.
WRITTEN = {
    "nothing": (lambda x: 0, lambda x: 0),
    "ridge": (lambda x: 0.5 * x.pow(2).sum(), lambda x: cp.sum_squares(x) / 2),
    "shifted": (lambda x: (x[1:] - 0.25).norm() ** 2, lambda x: cp.sum_squares(x[1:] - 0.25)),
    "l1": (lambda x: 2 * x.abs().sum(), lambda x: 2 * cp.sum(cp.abs(x))),
    "both": (lambda x: x.norm(1) + (x * x).sum(), lambda x: cp.sum(cp.abs(x)) + cp.sum_squares(x)),
    "root": (
        lambda x: (x.square().sum() + 1).sqrt(),
        lambda x: cp.norm(cp.hstack([cp.vec(x, order="C"), np.ones(1)])),
    ),
    "less its mean": (
        lambda x: x.square().sum() - x.sum() ** 2 / 16,
        lambda x: cp.sum_squares(x - cp.sum(x) / 16),
    ),
    "less half": (lambda x: x.abs().sum() - (0.5 * x).abs().sum(), lambda x: cp.sum(cp.abs(x)) / 2),
    "masked": (
        lambda x: torch.where(x.abs() < 1, x * x, 2 * x.abs() - 1).sum(),
        lambda x: cp.sum(cp.huber(x)),
    ),
}
# Of u = B (x − x₀) for a feasible x₀: in torch, and in cvxpy.
CONSTRAINTS = {
    "none": (lambda u: 0, lambda u: []),
    "linear": (lambda u: constraints.at_most(u, 0.1), lambda u: [u <= 0.1]),
    "equal": (lambda u: constraints.equal(u[:2], 0), lambda u: [u[:2] == 0]),
    "quadratic": (
        lambda u: constraints.at_least(-u @ u, -0.5),
        lambda u: [cp.sum_squares(u) <= 0.5],
    ),
    "kinked": (
        lambda u: constraints.at_most(nonsmooth.abs(u).sum(), 1),
        lambda u: [cp.norm1(u) <= 1],
    ),
}


class Trial:
    """``scale · [loss(A x + b − c) + op(x)] + offset``, with a term that cancels in the closure."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        pick = lambda *options: options[rng.integers(len(options))]  # noqa: E731
        self.loss, self.op = pick(*LOSSES), pick("none", "ridge", "l1", *CASES)
        self.dtype = pick(torch.float64, torch.float64, torch.float32)
        self.memory = pick("auto", "auto", "auto", "auto", 24, 8, 0)
        self.scale = 10.0 ** rng.integers(-6, 7)
        self.offset, self.cancels = pick(0, 0, 1e3, -1e2), pick(0, 0, 0, 1e3, 1e6)
        coarse = self.dtype == torch.float32 or self.memory in (0, 8)
        self.accuracy = pick(1e-1, 1e-2, 1e-3) if coarse else pick(1e-2, 1e-4, 1e-6)
        self.intercept, self.spread = pick(False, True), pick(0, 0, 1, 2)
        columns = np.logspace(-self.spread / 2, self.spread / 2, 16)
        self.A = rng.normal(size=(80, 16)) * columns / (16 if self.loss == "poisson" else 2)
        self.c = rng.normal(size=80)
        if self.intercept and self.loss in ("logistic", "hinge"):  # labels keep it bounded
            self.labels = np.sign(rng.normal(size=80))
        else:
            self.labels = np.ones(80)
        self.start = rng.normal(size=SHAPE) * pick(0, 0.3)
        self.named = self.loss in NAMED and pick(False, True, True)
        self.copies = pick(1, 2, 2) if self.named else 1  # more kinks than a memory has cuts
        self.constraint = pick(*["none"] * 6, *CONSTRAINTS) if self.memory == "auto" else "none"
        self.B, inner = rng.normal(size=(6, 16)), torch.tensor(rng.normal(size=SHAPE)).flatten()
        if self.op != "none":  # a mean of two points, for room around it
            ends = [CASES[self.op].op.prox(way * inner.view(SHAPE)) for way in (1, -1)]
            inner = sum(ends).flatten() / 2
        self.level = self.B @ inner.numpy()
        self.written = pick(*["nothing"] * 7, *WRITTEN)
        self.smoothing = self.named or self.constraint != "none" or pick(True, True, False)

    def __str__(self):
        return str({k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)})

    def value(self, x, b):
        r = cp.multiply(self.labels, self.A @ cp.vec(x, order="C") + b) - self.c
        penalty, limits = CASES[self.op].model(x) if self.op != "none" else (0, [])
        limits += CONSTRAINTS[self.constraint][1](self.B @ cp.vec(x, order="C") - self.level)
        return LOSSES[self.loss][1](r) + penalty + WRITTEN[self.written][1](x), limits

    def run(self):
        """The status, the warnings, and the unscaled objective at the result, in float64."""
        A, c, labels = (torch.tensor(a, dtype=self.dtype) for a in (self.A, self.c, self.labels))
        B, level = (torch.tensor(a, dtype=self.dtype) for a in (self.B, self.level))
        x, b = parameter(self.start, self.dtype), parameter(0.0, self.dtype)
        op = CASES[self.op].op if self.op != "none" else None
        scaled = op if op is None or op._is_set else prox.Scale(op, self.scale)
        groups = [{"params": [x], "prox": scaled}, {"params": [b] * self.intercept}]

        def loss(dtype=self.dtype, cancels=self.cancels):
            r = labels.to(dtype) * (A.to(dtype) @ x.flatten().to(dtype) + b) - c.to(dtype)
            f = NAMED[self.loss] if self.named else LOSSES[self.loss][0]
            total = sum(f(r) for _ in range(self.copies)) / self.copies
            total = total + WRITTEN[self.written][0](x.to(dtype))
            u = B.to(dtype) @ x.flatten().to(dtype) - level.to(dtype)
            return (total + cancels) - cancels + CONSTRAINTS[self.constraint][0](u)

        optimizer = UFGM(
            groups,
            eps=self.accuracy * self.scale,
            memory=self.memory,
            smoothing=self.smoothing,
            max_violation=self.accuracy / 10,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UFGMWarning)
            status = optimizer.minimize(
                Counted(lambda: self.scale * (loss() + self.offset)), BUDGET
            )
        with torch.no_grad():
            penalty = 0.0 if op is None or op._is_set else op(x.double()).item()
            return status, [str(w.message) for w in caught], loss(torch.float64, 0).item() + penalty


def reference(objective, limits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solved(objective, limits)


def untruths(seed):
    """The run's outcome, and what it got wrong."""
    trial = Trial(seed)
    objective, limits = trial.value(cp.Variable(SHAPE), cp.Variable() * trial.intercept)
    try:
        problem = reference(objective, limits)
    except cp.SolverError:
        return "no reference", []
    optimum, (status, said, reached) = problem.value, trial.run()
    gap, target = reached - optimum, trial.accuracy
    # The reference's own accuracy, and the change to the problem from rounding its data.
    slack = (1e-8 if problem.status == cp.OPTIMAL else 1e-6) * (1 + abs(optimum))
    slack += 4 * torch.finfo(trial.dtype).eps * abs(optimum)
    noise = torch.finfo(trial.dtype).eps * (abs(optimum) + trial.cancels + abs(trial.offset))
    expected = ("UFGM ended on its budget", "UFGM ended stalled", "The target is large")
    expected += ("UFGM ended precision_limit",)  # "a false limit" below judges that outcome
    expected += ("The run ended with a constraint missed",) * (status.violation > target / 10)
    expected += ("A constraint is met only to",) * (status.violation > 1e-3)
    found = {
        "a false bound": status.lower_bound / trial.scale - trial.offset > optimum + slack,
        "a false gap": gap > status.gap / trial.scale + slack,
        "a false warning": any(not text.startswith(expected) for text in said),
        "a false alarm": any(text.startswith("UFGM ended stalled") for text in said)
        and gap < target / 10,
        "an early stall": status.outcome == "stalled" and gap > 100 * target + slack,
        "a false verdict": status.outcome == "infeasible"
        or (status.outcome == "certified" and status.violation > target / 10),
        "a false limit": status.outcome == "precision_limit" and gap > 100 * (target + 16 * noise),
    }
    report = f"seed {seed}, true gap {gap:.1e}: {trial}\n  {status}\n  {[s[:40] for s in said]}"
    return str(status.outcome), [f"{what} with {report}" for what, is_so in found.items() if is_so]


if __name__ == "__main__":
    main(untruths)
