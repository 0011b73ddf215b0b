"""The class of problems, and shorthands for building them."""

import numpy as np
import torch
from torch import Tensor


def zero_parameter(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


class Problem:
    """``blocks`` are (start, hooks) pairs, ``f`` takes one tensor for each.

    ``reference`` computes the optimal value, and ``size`` is that of a constraint's bound.
    """

    def __init__(self, f, *blocks, reference=None, size=1.0):
        self.f, self.reference, self.size = f, reference, size
        self.params = [T(start).clone().requires_grad_() for start, _ in blocks]
        self.groups = [
            {"params": [p], **hooks} for p, (_, hooks) in zip(self.params, blocks, strict=True)
        ]

    def loss(self):
        return self.f(*self.params)

    def penalty(self):
        """Ψ at the parameters, which are taken to be feasible."""
        return sum(float(g["prox"](g["params"][0].detach())) for g in self.groups if "prox" in g)


def T(values):
    return torch.as_tensor(values, dtype=torch.float64)


def block(start, **hooks):
    return start, hooks


def zeros(*shape, **hooks):
    return np.zeros(shape), hooks
