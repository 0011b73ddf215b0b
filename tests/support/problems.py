"""Small problems, with optimal values from cvxpy."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM, losses, prox


def solved(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem


def solve(objective, constraints=()):
    return solved(objective, constraints).value


def parameter(values, dtype=torch.float64, device="cpu"):
    return torch.tensor(np.asarray(values), dtype=dtype, device=device, requires_grad=True)


class Counted:
    """A closure made from a function that computes the loss."""

    def __init__(self, loss):
        self.loss, self.calls = loss, 0

    def __call__(self):
        self.calls += 1
        loss = self.loss()
        loss.backward()
        return loss


def said_by(optimizer, loss, max_evals=3000):
    """The status that ``minimize`` returns, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = optimizer.minimize(Counted(loss), max_evals)
    return status, " ".join(str(w.message) for w in caught)


def classification(seed=0, rows=60, columns=8):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, np.sign(X[:, :3] @ [2.0, -1.0, 1.0] + 0.7 + rng.normal(size=rows))


@cache
def svm_optimum(l1=0.0, l2=1.0, intercept=True, seed=0, bound=np.inf):
    X, y = classification(seed)
    w, b = cp.Variable(X.shape[1]), cp.Variable() if intercept else 0.0
    hinge = cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b)))
    box = [cp.abs(w) <= bound] if bound < np.inf else []
    return solve(hinge + l1 * cp.norm1(w) + l2 / 2 * cp.sum_squares(w), box), w.value


RIDGE = prox.Ridge(1.0)


class SVM:
    """The hinge loss on ``classification``, its optimizer and its closure."""

    def __init__(
        self, op=RIDGE, *, intercept=True, seed=0, dtype=torch.float64, device="cpu", **options
    ):
        self.X, self.y = (torch.tensor(a, dtype=dtype, device=device) for a in classification(seed))
        self.w = parameter(np.zeros(self.X.shape[1]), dtype, device)
        self.b = parameter(0.0, dtype, device).requires_grad_(intercept)
        hooks = {key: options.pop(key) for key in ("projection", "geometry") if key in options}
        groups = [{"params": [self.w], "prox": op, **hooks}, {"params": [self.b]}]
        self.optimizer = UFGM(groups, **options)
        self.closure = Counted(self.loss)

    def loss(self):
        return losses.hinge(self.X @ self.w + self.b, self.y, reduction="sum")

    def point(self):
        return torch.cat([self.w.detach(), self.b.detach()[None]])

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self

    def minimize(self, max_evals=2000):
        return self.optimizer.minimize(self.closure, max_evals)
