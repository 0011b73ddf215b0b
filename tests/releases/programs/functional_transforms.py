"""Losses that use ``torch.func`` and ``torch.vmap``."""

import torch
from torch import func, nn

from .common import data, fit, fit_closure, hinge, program, svm


@program
def func_grad():
    X, y, w = data()

    def closure():
        gradient, loss = func.grad_and_value(lambda w: svm(X, y, w))(w)
        w.grad = gradient.detach()
        return loss.detach()

    return fit_closure(w, closure)


@program
def func_grad_then_backward():
    X, y, w = data()
    quadratic_slope = func.grad(lambda x: (x @ w).square().sum() / 2)
    linear_slope = func.grad(lambda x: x @ w)

    def loss():
        total = svm(X, y, w) + quadratic_slope(X[0]).abs().sum() * 0
        return total + linear_slope(X[0]).abs().sum() * 0.01

    return fit(w, loss)


@program
def vmap():
    X, y, w = data()
    hinges = torch.vmap(lambda row, label: (1 - label * (row @ w)).relu())
    return fit(w, lambda: hinges(X, y).mean() + 0.01 * w.abs().sum())


@program
def vmap_over_w():
    X, y, w = data()
    maxima = torch.vmap(lambda row: row.abs().max())
    return fit(w, lambda: svm(X, y, w) + 0.01 * maxima(w.view(4, 2)).sum())


@program
def jacrev():
    X, y, w = data()
    return fit(w, lambda: svm(X, y, w) + 0.01 * func.jacrev(lambda x: x @ w)(X[0]).norm())


@program
def jacfwd():
    X, y, w = data()
    return fit(w, lambda: svm(X, y, w) + 0.01 * func.jacfwd(lambda x: x @ w)(X[0]).abs().sum())


@program
def func_hessian():
    X, y, w = data()
    hessian = func.hessian(lambda x: (x * x * w).sum())
    return fit(w, lambda: svm(X, y, w) + 0.01 * hessian(X[0]).square().sum())


@program
def functional_call():
    X, y, w = data()
    model = nn.Linear(8, 1, bias=False).double()
    return fit(w, lambda: hinge(func.functional_call(model, {"weight": w[None]}, X)[:, 0], y))
