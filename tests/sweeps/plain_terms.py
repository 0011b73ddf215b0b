"""The terms that ``plain.py`` draws, each in plain PyTorch and in cvxpy.

A seed picks by position, so a new entry, or another order, changes the problem of every seed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import torch
import torch.nn.functional as F

from torch_ufgm import prox


class Twins(NamedTuple):
    in_torch: Callable
    in_cvxpy: Callable


def _shortfall(p, y):
    """By which the margins of the predictions p fall short of 1, in cvxpy."""
    return cp.pos(1 - cp.multiply(y.sign().numpy(), p))


def _of_residuals(formula):
    return lambda p, y: formula(p - y.numpy())


_hinge = lambda p, y: cp.sum(_shortfall(p, y))  # noqa: E731
_pinball = _of_residuals(lambda r: cp.sum(cp.maximum(0.25 * r, -0.75 * r)))
_tube = _of_residuals(lambda r: cp.sum(cp.pos(cp.abs(r) - 0.25)))

# Sums over the predictions p and the targets y. The signs of y serve as labels.
FITS = {
    "mse": Twins(lambda p, y: F.mse_loss(p, y, reduction="sum"), _of_residuals(cp.sum_squares)),
    "l1": Twins(
        lambda p, y: F.l1_loss(p, y, reduction="sum"), _of_residuals(lambda r: cp.sum(cp.abs(r)))
    ),
    "hinge_": Twins(lambda p, y: (1 - y.sign() * p).clamp_(min=0).sum(), _hinge),
    "sqhinge": Twins(
        lambda p, y: F.relu(1 - y.sign() * p, inplace=True).pow(2).sum(),
        lambda p, y: cp.sum_squares(_shortfall(p, y)),
    ),
    "threshold": Twins(lambda p, y: F.threshold(1 - y.sign() * p, 0.0, 0.0).sum(), _hinge),
    "where_pin": Twins(
        lambda p, y: torch.where(p > y, 0.25 * (p - y), 0.75 * (y - p)).sum(), _pinball
    ),
    "max_pin": Twins(lambda p, y: torch.max(0.25 * (p - y), 0.75 * (y - p)).sum(), _pinball),
    "huber": Twins(
        lambda p, y: F.huber_loss(p, y, delta=0.5, reduction="sum"),
        _of_residuals(lambda r: cp.sum(cp.huber(r, 0.5)) / 2),
    ),
    "smooth_l1": Twins(
        lambda p, y: F.smooth_l1_loss(p, y, beta=0.25, reduction="sum"),
        _of_residuals(lambda r: 2 * cp.sum(cp.huber(r, 0.25))),
    ),
    "logistic": Twins(
        lambda p, y: F.softplus(-y.sign() * p, threshold=40).sum(),
        lambda p, y: cp.sum(cp.logistic(-cp.multiply(y.sign().numpy(), p))),
    ),
    "tube": Twins(lambda p, y: ((p - y).abs() - 0.25).relu().sum(), _tube),
    "tube_clamp": Twins(lambda p, y: ((p - y) - (p - y).clamp(-0.25, 0.25)).abs().sum(), _tube),
    "tube_hardtanh": Twins(
        lambda p, y: ((p - y) - F.hardtanh(p - y)).square().sum(),
        _of_residuals(lambda r: cp.sum_squares(cp.pos(cp.abs(r) - 1))),
    ),
    "rownorm": Twins(
        lambda p, y: (p - y).norm(dim=-1).sum(),
        _of_residuals(lambda r: cp.sum(cp.norm(r, 2, axis=1))),
    ),
    "rowmax": Twins(
        lambda p, y: (p - y).abs().max(1, keepdim=True).values.sum(),
        _of_residuals(lambda r: cp.sum(cp.max(cp.abs(r), axis=1))),
    ),
    "negmin": Twins(
        lambda p, y: -torch.minimum(y.sign() * p, y.new_ones(())).sum(),
        lambda p, y: -cp.sum(cp.minimum(cp.multiply(y.sign().numpy(), p), 1)),
    ),
    "leaky": Twins(
        lambda p, y: (F.leaky_relu(p - y, 0.25) - 0.5 * (p - y)).sum(),
        _of_residuals(lambda r: cp.sum(cp.maximum(0.5 * r, -0.25 * r))),
    ),
}


def views(mask, rows):
    """Linear maps of the weights W and the intercepts b. ``rows`` indexes W, with repeats."""
    return {
        "W": lambda W, b: W,
        "T": lambda W, b: W.t(),
        "slice": lambda W, b: W[1:, :2],
        "step": lambda W, b: W[::2],
        "bool": lambda W, b: W[mask],
        "mulmask": lambda W, b: W * mask,
        "fill": lambda W, b: W.masked_fill(mask, 0.0),
        "where": lambda W, b: torch.where(mask, W, b),
        "dup": lambda W, b: W[rows],
        "expand": lambda W, b: b.expand(4, len(b)),
        "repeat": lambda W, b: W.repeat(2, 1),
        "cat": lambda W, b: torch.cat([W.flatten(), b, b]),
        "diag": lambda W, b: W.diagonal(),
        "triu": lambda W, b: W.triu(),
        "pad": lambda W, b: F.pad(W, (1, 1)),
        "unfold": lambda W, b: W.unfold(0, 2, 1),
        "diff": lambda W, b: W.diff(dim=0),
        "minus_b": lambda W, b: W - b,
        "chunk": lambda W, b: W.chunk(2)[1],
        "neg": lambda W, b: -2 * W,
        "embed": lambda W, b: F.embedding(rows, W),
        "vector": lambda W, b: torch.nn.utils.parameters_to_vector([W, b]),
        "flip": lambda W, b: W.flip(0).roll(1, 1),
        "interleave": lambda W, b: W.repeat_interleave(2, 0),
        "clone_": lambda W, b: W.clone().mul_(0.5),
        "b": lambda W, b: b,
        "einsum": lambda W, b: torch.einsum("ij->ji", W),
    }


def _sum_and_maximum(u):
    sizes = u.abs()
    return sizes.sum() + sizes.max()


# Of a view u. In cvxpy it is a vector.
PENALTIES = {
    "abs": Twins(lambda u: u.abs().sum(), cp.norm1),
    "norm1": Twins(lambda u: u.norm(1), cp.norm1),
    "vnorm1": Twins(lambda u: torch.linalg.vector_norm(u, 1, dim=-1).sum(), cp.norm1),
    "l1_loss": Twins(lambda u: F.l1_loss(u, torch.zeros_like(u), reduction="sum"), cp.norm1),
    "relu2": Twins(lambda u: (u.relu() + (-u).relu()).sum(), cp.norm1),
    "absmean": Twins(lambda u: abs(u).mean() * u.numel(), cp.norm1),
    "twice": Twins(_sum_and_maximum, lambda u: cp.norm1(u) + cp.norm_inf(u)),
    "dc_l1": Twins(lambda u: 2 * u.abs().sum() - u.norm(1), cp.norm1),
    "dc_sq": Twins(lambda u: 2 * u.square().sum() - (u * u).sum(), cp.sum_squares),
    "pow": Twins(lambda u: u.pow(2).sum(), cp.sum_squares),
    "mul": Twins(lambda u: (u * u).sum(), cp.sum_squares),
    "dot": Twins(lambda u: u.flatten() @ u.flatten(), cp.sum_squares),
    "norm2sq": Twins(lambda u: u.norm() ** 2, cp.sum_squares),
    "rownormsq": Twins(lambda u: u.norm(dim=0, keepdim=True).square().sum(), cp.sum_squares),
    "abs2": Twins(lambda u: u.abs().pow(2).sum(), cp.sum_squares),
    "mse": Twins(lambda u: F.mse_loss(torch.zeros_like(u), u) * u.numel(), cp.sum_squares),
    "cross": Twins(
        lambda u: ((u - 1) * (u + 0.5)).sum(),
        lambda u: cp.sum_squares(u) - 0.5 * cp.sum(u) - 0.5 * u.size,
    ),
    "norm2": Twins(lambda u: u.norm(), cp.norm2),
    "inf": Twins(lambda u: u.norm(math.inf), cp.norm_inf),
    "l1sq": Twins(lambda u: u.norm(1) ** 2, lambda u: cp.square(cp.norm1(u))),
    "ball": Twins(lambda u: (u.norm(1) - 1).relu(), lambda u: cp.pos(cp.norm1(u) - 1)),
    "huber": Twins(
        lambda u: torch.where(u.abs() < 0.5, u * u, u.abs() - 0.25).sum(),
        lambda u: cp.sum(cp.huber(u, 0.5)),
    ),
}


class Hook(NamedTuple):
    """The weights' group has ``l1 |W − center| + ridge (W − center)² / 2``, within bounds."""

    l1: float = 0.0
    ridge: float = 0.0
    center: float = 0.0
    bounds: tuple[float, float] | None = None

    def options(self, W):
        """The keys of the parameter group."""
        if self.center:
            op = prox.L1(self.l1) if self.l1 else prox.Ridge(self.ridge)
            return {"prox": prox.Shift(op, torch.full_like(W, self.center))}
        options = {"weight_decay": self.ridge} if self.ridge else {}
        if self.l1:
            options["prox"] = prox.L1(self.l1)
        if self.bounds:
            options["prox"] = prox.Box(*self.bounds)
        return options

    def formula(self, W):
        offset = W - self.center
        l1 = self.l1 * cp.sum(cp.abs(offset)) if self.l1 else 0
        return l1 + (self.ridge / 2 * cp.sum_squares(offset) if self.ridge else 0)


HOOKS = {
    "no hook": Hook(),
    "wd": Hook(ridge=0.125),
    "L1": Hook(l1=0.0625),
    "box": Hook(bounds=(-0.25, 0.5)),
    "box+": Hook(bounds=(0.125, 2.0)),
    "box_wd": Hook(ridge=0.125, bounds=(-0.25, 0.5)),
    "L1_wd": Hook(l1=0.0625, ridge=0.125),
    "shift": Hook(ridge=0.125, center=1.0),
    "shiftL1": Hook(l1=0.0625, center=1.0),
}
