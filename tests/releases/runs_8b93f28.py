"""The runs that ``fixtures/*_8b93f28*`` hold, under each kind of step."""

import numpy as np
import torch

from torch_ufgm import UFGM, constraints, losses, prox

from support.problems import Counted, classification, parameter

X, y = map(torch.tensor, classification(rows=120, columns=30))
LOSSES = {
    "smooth": lambda w, b: torch.nn.functional.softplus(-y * (X @ w + b)).sum(),
    "kinks": lambda w, b: losses.hinge(X @ w + b, y, reduction="sum"),
    "constraints": lambda w, b: (
        LOSSES["kinks"](w, b) + constraints.at_most(w, 0.5) + constraints.equal(w.sum(), 1.0)
    ),
}
# The loss, the options, and the steps taken.
RUNS = {
    "quasi-Newton": ("smooth", {}, 3),
    "quasi-Newton with a prox": ("smooth", {"op": prox.ElasticNet(1.0, 1.0)}, 3),
    "cuts": ("kinks", {"smoothing": False}, 25),
    "the guard": ("kinks", {"smoothing": False}, 130),
    "no memory": ("smooth", {"memory": 0}, 10),
    "multipliers": ("kinks", {}, 8),
    "constraints": ("constraints", {}, 10),
    "constraints under cuts": ("constraints", {"smoothing": False, "memory": 48}, 25),
    "constraints, ended": ("constraints", {"eps": 0.1, "max_violation": 1e-2}, 60),
    "stochastic": ("kinks", {"stochastic": True}, 200),
    "stochastic with a prox": ("kinks", {"stochastic": True, "op": prox.ElasticNet(1, 1)}, 200),
}


class Fit:
    def __init__(self, name):
        self.loss, options, self.steps = RUNS[name]
        options = {"memory": 24, "eps": 1e-3, **options}
        self.op = options.pop("op", prox.Ridge(1.0))
        w, b = parameter(np.zeros(30)), parameter(0.0)
        self.optimizer = UFGM([{"params": [w], "prox": self.op}, {"params": [b]}], **options)
        self.closure = Counted(lambda: LOSSES[self.loss](*self.params))

    @property
    def params(self):
        return [group["params"][0] for group in self.optimizer.param_groups]
