"""The runs that ``fixtures/*_c2848b7*`` hold, under each kind of step."""

from typing import NamedTuple

import numpy as np
import torch

from torch_ufgm import UFGM, constraints, losses, prox

from support.problems import Counted, classification, parameter

X, y = map(torch.tensor, classification(rows=120, columns=30))


def smooth(w, b):
    return torch.nn.functional.softplus(-y * (X @ w + b)).sum()


def named(w, b):
    return losses.hinge(X @ w + b, y, reduction="sum")


def plain(w, b):
    """A kink and a ridge to recognise."""
    return (1 - y * (X @ w + b)).clamp(min=0).sum() + w @ w / 2


def lasso(w, b):
    """An L1 term to recognise."""
    return (X @ w + b - y).square().sum() + 8 * w.abs().sum()


def constrained(w, b):
    return named(w, b) + constraints.at_most(w, 0.5) + constraints.equal(w.sum(), 1.0)


class Saved(NamedTuple):
    loss: object
    options: dict
    steps: int  # taken before it was saved


RUNS = {
    "quasi-Newton": Saved(smooth, {}, 3),
    "cuts": Saved(named, {"smoothing": False}, 25),
    "Algorithm 1": Saved(smooth, {"memory": 0, "restart": False, "L0": 1}, 10),
    "multipliers": Saved(named, {}, 5),
    "Newton, probing": Saved(named, {"memory": "auto"}, 11),
    "Newton": Saved(named, {"memory": "auto"}, 15),
    "recognised kinks": Saved(plain, {"op": None}, 5),
    "recognised kinks, Newton": Saved(plain, {"op": None, "memory": "auto"}, 15),
    "recognised kinks, ended": Saved(plain, {"op": None, "eps": 0.1}, 60),
    "a recognised L1 term": Saved(lasso, {"op": None}, 4),
    "constraints": Saved(constrained, {}, 10),
    "constraints under cuts": Saved(constrained, {"smoothing": False, "memory": 48}, 25),
    "stochastic": Saved(named, {"stochastic": True}, 200),
    "stochastic with a prox": Saved(named, {"stochastic": True, "op": prox.ElasticNet(1, 1)}, 200),
    "a tentative first step": Saved(smooth, {"shapes": [(30, 1), (1, 1)]}, 1),
}


class Fit:
    def __init__(self, name):
        self.loss, options, self.steps = RUNS[name]
        options = {"memory": 24, "eps": 1e-3, **options}
        self.op = options.pop("op", prox.Ridge(1.0))
        w, b = (parameter(np.zeros(shape)) for shape in options.pop("shapes", [(30,), ()]))
        self.optimizer = UFGM([{"params": [w], "prox": self.op}, {"params": [b]}], **options)
        self.closure = Counted(lambda: self.loss(*(p.squeeze() for p in self.params)))

    @property
    def params(self):
        return [group["params"][0] for group in self.optimizer.param_groups]
