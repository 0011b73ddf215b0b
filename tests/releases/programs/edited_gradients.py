"""Closures that mask, scale or add to the gradient or the loss, outside the graph."""

import torch
from torch import nn
from torch.nn.utils import prune

from torch_ufgm import UFGM

from .common import DOUBLE, data, fit, fit_closure, hinge, minimize, program, squared_error, svm


@program
def param_hook_mask():
    X, y, w = data()
    mask = torch.ones(8, dtype=DOUBLE)
    mask[0] = 0
    w.data[0] = 2.0
    w.register_hook(lambda gradient: gradient * mask)
    return fit(w, lambda: svm(X, y, w), prox=None), float(w[0])


def fit_with_first_weight_held(penalty):
    """Least squares plus ``penalty(w)``, by a closure that zeroes one entry of the gradient."""
    X, y, w = data()
    w.data[0] = 2.0

    def closure():
        loss = squared_error(X @ w, y) + penalty(w)
        loss.backward()
        w.grad[0] = 0
        return loss

    return fit_closure(w, closure, prox=None), float(w[0])


@program
def grad_mask_after():
    return fit_with_first_weight_held(lambda w: 0.1 * w.square().sum())


@program
def grad_mask_after_l1():
    return fit_with_first_weight_held(lambda w: 0.1 * w.abs().sum())


@program
def pinned_boundary():
    curve = torch.zeros(20, dtype=DOUBLE)
    curve[0] = 1
    curve[-1] = 2
    curve.requires_grad_()

    def closure():
        loss = curve.diff().square().sum() + 0.01 * curve.square().sum()
        loss.backward()
        curve.grad[0] = 0
        curve.grad[-1] = 0
        return loss

    return fit_closure(curve, closure, prox=None), float(curve[0]), float(curve[-1])


@program
def embedding_padding():
    """torch zeroes the gradient of the padding row."""
    torch.manual_seed(0)
    embedding = nn.Embedding(6, 3, padding_idx=0).double()
    tokens = torch.randint(0, 6, (40,))
    targets = torch.randn(40, 3, dtype=DOUBLE)

    def loss():
        return squared_error(embedding(tokens), targets) + 0.01 * embedding.weight.square().sum()

    return fit(embedding.weight, loss, prox=None), float(embedding.weight[0].norm())


@program
def parametrize_prune():
    X, y, _ = data()
    model = nn.Linear(8, 1).double()
    prune.l1_unstructured(model, "weight", 3)
    optimizer = UFGM(model.parameters(), weight_decay=0.1)
    return minimize(
        optimizer, lambda: hinge(model(X)[:, 0], y) + 0.01 * model.weight.abs().sum(), 600
    )


@program
def manual_penalty_gradient():
    X, y, w = data()

    def closure():
        loss = svm(X, y, w)
        loss.backward()
        w.grad += 0.2 * w.detach()
        return loss + 0.1 * w.square().sum()

    return fit_closure(w, closure, prox=None)


@program
def scaled_loss():
    X, y, w = data()

    def closure():
        loss = svm(X, y, w)
        (loss * 1024).backward()
        w.grad /= 1024
        return loss

    return fit_closure(w, closure)


@program
def loss_inplace_after_backward():
    X, y, w = data()

    def closure():
        loss = svm(X, y, w)
        loss.backward()
        w.grad /= 10
        loss /= 10
        return loss

    return fit_closure(w, closure)


@program
def loss_inplace_accumulate():
    """The total shares its storage with the first part's loss."""
    X, y, w = data()

    def closure():
        total = None
        for part in range(3):
            loss = svm(X[part::3], y[part::3], w)
            loss.backward()
            if total is None:
                total = loss.detach()
            else:
                total += loss.detach()
        return total

    return fit_closure(w, closure)
