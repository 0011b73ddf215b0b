"""One small data set, and ways to run a loss of twelve weights on it."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM, Status

from support.problems import Counted, parameter, said_by

_rng = np.random.default_rng(0)
X = torch.tensor(_rng.normal(size=(60, 12)))
T = X[:, :3] @ torch.tensor([1.0, -0.7, 0.5]).double() + torch.tensor(_rng.normal(size=60)) / 2
Y = T.sign()
C = torch.linspace(0.5, 2, 12).double()

# The weights, the scores and the residuals in cvxpy.
V = cp.Variable(12)
SCORES = X.numpy() @ V
RESIDUALS = SCORES - T.numpy()
HINGE = cp.sum(cp.pos(1 - cp.multiply(Y.numpy(), SCORES)))


def hinge(w):
    return (1 - Y * (X @ w)).relu().sum()


def squares(w):
    return (X @ w - T).square().sum()


class Result(NamedTuple):
    status: Status
    text: str  # of ``explain``
    w: torch.Tensor


def run(loss, start=0.0, max_evals=400, dtype=torch.float64, **options):
    w = parameter(start + np.zeros(12), dtype)
    optimizer = UFGM([w], **options)
    status, _ = said_by(optimizer, lambda: loss(w), max_evals)
    return Result(status, optimizer.explain(), w.detach())


def explained(loss, start=0.0, dtype=torch.float64, **options):
    """The text of ``explain`` after one step."""
    w = parameter(start + np.zeros(12), dtype)
    optimizer = UFGM([w], **options)
    optimizer.step(Counted(lambda: loss(w)))
    return optimizer.explain()


def recognised(text):
    """The part of the text that lists what was recognised."""
    return text.partition("In the way")[0]


def assert_truthful(status, optimum):
    slack = 1e-8 * (1 + abs(optimum))  # the reference's own accuracy
    assert status.lower_bound <= optimum + slack <= status.objective + 2 * slack, status


def assert_certified(result, optimum):
    assert result.status.outcome == "certified", result
    assert_truthful(result.status, optimum)
