"""Closures that get their gradient in other ways than one plain ``loss.backward()``."""

import torch
from torch import autograd
from torch.utils.data import DataLoader, TensorDataset

from torch_ufgm import UFGM, full_batch_closure

from .common import (
    DOUBLE,
    data,
    fit,
    fit_closure,
    fit_roughly,
    hinge,
    large_data,
    program,
    ridge_optimizer,
    summary,
    svm,
)


def fit_svm_with(backward):
    """Fit the SVM with a closure that calls ``backward(loss, w)``."""
    X, y, w = data()

    def closure():
        loss = svm(X, y, w)
        backward(loss, w)
        return loss

    return fit_closure(w, closure)


@program
def autograd_grad():
    def backward(loss, w):
        (w.grad,) = autograd.grad(loss, w)

    return fit_svm_with(backward)


@program
def backward_create_graph():
    return fit_svm_with(lambda loss, _: loss.backward(create_graph=True))


@program
def backward_inputs():
    return fit_svm_with(lambda loss, w: loss.backward(inputs=[w]))


@program
def autograd_backward_kw():
    return fit_svm_with(lambda loss, _: autograd.backward(tensors=loss))


@program
def backward_edge():
    def backward(loss, _):
        edge = autograd.graph.get_gradient_edge(loss)
        autograd.backward([edge], [torch.ones((), dtype=DOUBLE)])

    return fit_svm_with(backward)


@program
def autograd_backward_list():
    X, y, w = data()

    def closure():
        loss = svm(X, y, w)
        penalty = w.abs().sum() * 0.01
        autograd.backward([loss, penalty])
        return loss + penalty

    return fit_closure(w, closure)


@program
def backward_inputs_subset():
    X, y, w = data()
    other = torch.ones(1, dtype=DOUBLE, requires_grad=True)

    def closure():
        loss = svm(X, y, w) + (other - 2).square().sum()
        loss.backward(inputs=[w, other])
        return loss.item()

    return summary(UFGM([w, other], weight_decay=0.1).minimize(closure))


@program
def create_graph_penalty():
    X, y, w = data()

    def loss():
        inputs = X.clone().requires_grad_()
        (slope,) = autograd.grad((inputs @ w).sum(), inputs, create_graph=True)
        return svm(X, y, w) + 0.01 * slope.abs().mean()

    return fit(w, loss)


@program
def newton_like_hessian_logged():
    X, y, w = data()

    def loss():
        value = svm(X, y, w)
        (gradient,) = autograd.grad(value, w, create_graph=True)
        autograd.grad(gradient.sum(), w, retain_graph=True)
        return value

    return fit(w, loss)


@program
def per_term_gradients_logged():
    X, y, w = data(400, 200)

    def loss():
        misfit = hinge(X @ w, y)
        penalty = 0.01 * w.abs().sum()
        autograd.grad(misfit, w, retain_graph=True)
        autograd.grad(penalty, w, retain_graph=True)
        return misfit + penalty

    return fit_roughly(w, loss)


@program
def retain_grad():
    X, y, w = large_data()
    log = []

    def closure():
        hinges = (1 - y * (X @ w)).relu()
        hinges.retain_grad()
        loss = hinges.mean()
        loss.backward()
        log.append(hinges.grad.sum())
        return loss

    return fit_closure(w, closure, 300, rtol=1e-3)


@program
def retain_shared_graph():
    X, y, w = data()
    scaled = X * torch.ones(8, dtype=DOUBLE, requires_grad=True)

    def closure():
        loss = svm(scaled, y, w)
        loss.backward(retain_graph=True)
        return loss

    return fit_closure(w, closure)


@program
def view_outside():
    X, y, w = data()
    view = w.view(4, 2)
    return fit(w, lambda: svm(X, y, w) + 0.01 * view.abs().sum())


@program
def deep_graph():
    X, y, w = data()

    def loss():
        total = 0
        for row in range(120):
            total = total + max(0, 1 - y[row] * (X[row] @ w))
        return total / 120 + 0.01 * w.square().sum()

    return fit(w, loss, 100, rtol=1e-2)


@program
def anomaly():
    X, y, w = data()
    with autograd.detect_anomaly():
        return fit(w, lambda: svm(X, y, w) + 0.1 * w.norm())


@program
def custom_function():
    """Its node in the graph is called ``MvBackward``, like that of the product it computes."""
    X, y, w = data()

    class Mv(autograd.Function):
        @staticmethod
        def forward(context, w):
            return torch.from_numpy(X.numpy() @ w.detach().numpy())

        @staticmethod
        def backward(context, gradient):
            return X.T @ gradient

    return fit(w, lambda: hinge(Mv.apply(w), y) + 0.01 * w.abs().sum())


@program
def custom_function_named_like_builtin():
    """Their nodes in the graph are called ``AbsBackward`` and ``MulBackward``."""
    X, y, w = data()

    class Abs(autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return (x * x + 1e-2).sqrt()

        @staticmethod
        def backward(context, gradient):
            (x,) = context.saved_tensors
            return gradient * x / (x * x + 1e-2).sqrt()

    class Mul(autograd.Function):
        @staticmethod
        def forward(context, w):
            return X @ w

        @staticmethod
        def backward(context, gradient):
            return X.T @ gradient

    def loss():
        return hinge(Mul.apply(w), y) + 0.01 * Abs.apply(w).sum() + 0.01 * w.square().sum()

    return fit(w, loss)


@program
def chunks():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    batches = list(zip(X.split(50), y.split(50), strict=True))
    closure = full_batch_closure(optimizer, batches, lambda batch: svm(*batch, w))
    return summary(optimizer.minimize(closure))


@program
def chunks_shuffled():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    loader = DataLoader(TensorDataset(X, y), batch_size=50, shuffle=True)
    closure = full_batch_closure(optimizer, loader, lambda batch: svm(*batch, w))
    return summary(optimizer.minimize(closure, 600))
