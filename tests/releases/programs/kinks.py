"""Kinks that are spelt in unusual ways, or whose tensors are then changed in place."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from .common import DOUBLE, data, fit, fit_roughly, large_data, program, squared_error, zeros


@program
def inplace_after_kink():
    X, y, w = large_data()

    def loss():
        errors = (X @ w - y).abs()
        errors *= 2
        errors[0] = 0
        total = errors.mean()
        total += 0.1 * w.norm()
        return total

    return fit_roughly(w, loss)


@program
def inplace_after_clamp():
    X, y, w = large_data()

    def loss():
        hinges = torch.clamp(1 - y * (X @ w), min=0)
        hinges.mul_(2)
        return hinges.mean()

    return fit_roughly(w, loss)


@program
def inplace_input_after_kink():
    X, y, w = large_data()

    def loss():
        margins = 1 - y * (X @ w)
        hinge = margins.relu().mean()
        margins -= 1
        return hinge + 0.1 * margins.mean()

    return fit_roughly(w, loss)


@program
def inplace_input_after_max():
    """A log-sum-exp, stabilised by hand."""
    X, y, w = large_data()

    def loss():
        pairs = (X @ w - y).view(150, 2)
        largest = pairs.max(1, keepdim=True).values
        pairs -= largest
        return (largest[:, 0] + pairs.exp().sum(1).log()).mean()

    return fit_roughly(w, loss)


@program
def inplace_input_after_max2():
    X, y, w = large_data()

    def loss():
        pairs = (X @ w - y).view(150, 2)
        largest = pairs.max(1).values.mean()
        pairs.mul_(2)
        return largest + pairs.square().mean()

    return fit_roughly(w, loss)


@program
def relu_inplace():
    X, y, w = large_data()
    return fit_roughly(w, lambda: nn.ReLU(inplace=True)(1 - y * (X @ w)).mean())


@program
def keywords():
    X, y, w = large_data()

    def loss():
        return (
            torch.abs(input=X @ w - y).mean()
            + torch.max(input=w, dim=0).values * 0.1
            + torch.clamp(w, None, 5).sum() * 0
            + torch.norm(w, p="fro", dim=None, keepdim=False, out=None, dtype=None) * 0.1
        )

    return fit_roughly(w, loss)


@program
def keepdims():
    """NumPy's names for the arguments, and dimensions as sequences."""
    X, y, w = large_data()

    def loss():
        return (
            (X @ w - y).view(150, 2).amax(axis=1, keepdims=True).mean()
            + torch.linalg.norm(w.view(75, 2), axis=1).sum() * 0.01
            + w.view(75, 2).amax(dim=()).sum()
            + w.view(75, 2).norm(dim=[0, 1])
        )

    return fit_roughly(w, loss)


@program
def empty_dim():
    X, y, w = large_data()
    return fit(w, lambda: squared_error(X @ w, y) + w.view(75, 2).amax(dim=[]))


@program
def norm_dtype():
    """float32 parameters, with norms that are summed in float64."""
    X, y, w = (tensor.detach().float() for tensor in large_data())
    w.requires_grad_()

    def loss():
        misfit = torch.linalg.vector_norm(X @ w - y, 1, dtype=DOUBLE) / 300
        return misfit + w.norm(dtype=DOUBLE) * 0.1

    return fit_roughly(w, loss)


@program
def maximum_mixed_dtype():
    X, y, w = large_data()

    def loss():
        with_booleans = torch.maximum(1 - y * (X @ w), torch.zeros(300, dtype=torch.bool)).mean()
        with_integer = torch.maximum(1 - y * (X @ w), torch.tensor(0)).mean()
        return with_booleans + with_integer

    return fit_roughly(w, loss)


@program
def clamp_numpy_scalar():
    X, y, w = large_data()

    def loss():
        hinge = (1 - y * (X @ w)).clamp(min=np.float32(0)).mean()
        return hinge + (X @ w).clamp(-math.inf, 2.0).mean().neg() * 0.1

    return fit_roughly(w, loss)


@program
def l1_loss_broadcast():
    X, y, w = large_data()

    def loss():
        return (
            F.l1_loss(X @ w, y.long())
            + F.smooth_l1_loss(X @ w, y)
            + nn.L1Loss(reduction="none")(X @ w, y).mean()
        )

    return fit_roughly(w, loss)


@program
def multi_margin():
    X, _, _ = data(300, 50)
    W = zeros(50, 3)
    classes = torch.arange(300) % 3
    criterion = nn.MultiMarginLoss(weight=torch.tensor([1.0, 2.0, 3.0], dtype=DOUBLE))
    return fit_roughly(W, lambda: criterion(X @ W, classes))
