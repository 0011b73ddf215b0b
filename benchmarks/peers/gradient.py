"""L-BFGS-B and FISTA for a ``Problem``. Each calls ``closure`` until it is done."""

import math

import numpy as np
import scipy.optimize
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_ufgm import prox


def _oracle(problem, closure):
    def oracle(x):
        vector_to_parameters(x.clone(), problem.params)
        for p in problem.params:
            p.grad = None
        return closure().item(), parameters_to_vector(p.grad for p in problem.params)

    return oracle


def _ops(problem):
    return [g.get("prox") or g.get("projection") or prox.Ridge(0.0) for g in problem.groups]


def lbfgsb(problem, closure, budget):
    """SciPy's L-BFGS-B with its default 10 pairs. A ridge joins the loss."""
    oracle = _oracle(problem, closure)

    def smooth(x):
        value, g = oracle(torch.tensor(x))
        penalty = sum(op(p) for op, p in zip(_ops(problem), problem.params, strict=True))
        if penalty.requires_grad:
            pull = torch.autograd.grad(penalty, problem.params, materialize_grads=True)
            g = g + parameters_to_vector(pull)
        return value + penalty.item(), g.numpy()

    start = parameters_to_vector(problem.params).detach().numpy()
    options = {"maxfun": budget, "maxiter": budget, "ftol": 0, "gtol": 0}
    with np.errstate(all="ignore"):
        scipy.optimize.minimize(smooth, start, jac=True, method="L-BFGS-B", options=options)


def fista(problem, closure, budget):
    """With backtracking, and a restart whenever the momentum points uphill."""
    oracle, ops = _oracle(problem, closure), _ops(problem)

    def step(z, t):
        parts = zip(ops, z.split([p.numel() for p in problem.params]), problem.params, strict=True)
        return parameters_to_vector(op.prox(part.view_as(p), t) for op, part, p in parts)

    x = ahead = parameters_to_vector(problem.params).detach()
    L, t, calls = 1.0, 1.0, 0
    while calls < budget:
        (value, g), calls = oracle(ahead), calls + 1
        while calls < budget:
            move = (trial := step(ahead - g / L, 1 / L)) - ahead
            calls += 1
            if oracle(trial)[0] <= value + g @ move + L / 2 * move @ move + 1e-14 * abs(value):
                break
            L *= 2
        t = 1.0 if move @ (trial - x) < 0 else t
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        x, ahead, t, L = trial, trial + (t - 1) / following * (trial - x), following, 0.9 * L


def peer_for(problem):
    """Its name, and the solver."""
    inner = (getattr(op, "op", op) for op in _ops(problem))
    smooth = all(isinstance(op, prox.Ridge) for op in inner)
    return ("L-BFGS-B", lbfgsb) if smooth else ("FISTA", fista)
