"""Full-batch loops on two matrix parameters, which look like a network that trains on batches."""

import torch
from torch import nn

import torch_ufgm
from torch_ufgm import UFGM, prox

from .common import (
    DOUBLE,
    data,
    forgetful_closure,
    program,
    squared_error,
    summary,
    tidy_closure,
    zeros,
)


class Regression:
    """Least squares on the labels times ``scale``, with a matrix of weights and one of biases."""

    def __init__(self, scale=1):
        self.X, y, _ = data()
        self.targets = scale * y[:, None]
        self.weight = zeros(8, 1)
        self.bias = zeros(1, 1)
        self.params = [self.weight, self.bias]

    def predictions(self):
        return self.X @ self.weight + self.bias

    def loss(self):
        return squared_error(self.predictions(), self.targets)


def small_network():
    """The parameters of a network with one hidden layer, and its loss function."""
    X, y, _ = data()
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(8, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    return model.parameters(), lambda: squared_error(model(X)[:, 0], y)


@program
def two_matrices_one_step():
    """The returned loss, the status and the gradient all belong to the new point."""
    model = Regression()
    optimizer = UFGM(model.params, weight_decay=0.1)
    returned = optimizer.step(tidy_closure(optimizer, model.loss))
    status = optimizer.status
    (gradient,) = torch.autograd.grad(model.loss(), model.weight)
    error = float((gradient - model.weight.grad).norm())
    return float(returned), float(model.loss()), status.objective, status.L, status.gap, error


@program
def two_matrices_optimal_value():
    model = Regression()
    optimizer = UFGM(model.params, optimal_value=0.0)

    def loss():
        return (model.predictions() - model.X[:, :1] - 1).square().mean()

    for _ in range(100):
        optimizer.step(tidy_closure(optimizer, loss))
        if optimizer.status.outcome != "running":
            break
    return summary(optimizer.status)


@program
def two_matrices_stop_on_small_change():
    model = Regression(scale=100)
    optimizer = UFGM(model.params)
    previous = float(model.loss())
    for step in range(100):  # noqa: B007 (the last step is returned)
        loss = float(optimizer.step(tidy_closure(optimizer, model.loss)))
        if previous - loss < 1e-9:
            break
        previous = loss
    return step, float(model.loss())


@program
def two_matrices_leftover():
    params, loss = small_network()
    optimizer = UFGM(params)
    closure = tidy_closure(optimizer, loss)
    closure()
    for _ in range(30):
        optimizer.step(closure)
    return float(loss()), summary(optimizer.status)


@program
def two_matrices_log_closure_each_step():
    model = Regression(scale=100)
    optimizer = UFGM(model.params, weight_decay=0.1)
    closure = tidy_closure(optimizer, model.loss)
    for _ in range(60):
        optimizer.step(closure)
        closure()
    return float(model.loss()), summary(optimizer.status)


@program
def two_matrices_gradnorm_each_step():
    model = Regression(scale=100)
    optimizer = UFGM(model.params, weight_decay=0.1)
    closure = tidy_closure(optimizer, model.loss)
    for _ in range(60):
        optimizer.step(closure)
        nn.utils.clip_grad_norm_(model.params, float("inf"))
    return float(model.loss()), summary(optimizer.status)


@program
def two_matrices_zero_grad_outside():
    model = Regression(scale=100)
    optimizer = UFGM(model.params, weight_decay=0.1)
    closure = forgetful_closure(model.loss)
    for _ in range(60):
        optimizer.zero_grad(set_to_none=False)
        optimizer.step(closure)
    return float(model.loss()), summary(optimizer.status)


@program
def two_matrices_constraint_loop():
    model = Regression()
    optimizer = UFGM(model.params, weight_decay=0.1)

    def loss():
        return model.loss() + torch_ufgm.constraints.at_most(model.weight.sum(), -1.0)

    for _ in range(60):
        optimizer.step(tidy_closure(optimizer, loss))
    return summary(optimizer.status)


@program
def two_matrices_entropy_loop():
    torch.manual_seed(0)
    A = torch.full((3, 4), 0.25, dtype=DOUBLE, requires_grad=True)
    B = torch.full((3, 4), 0.25, dtype=DOUBLE, requires_grad=True)
    target = torch.randn(3, 4, dtype=DOUBLE)
    group = {"params": [A, B], "projection": prox.Simplex(dim=-1), "geometry": prox.Entropy()}
    optimizer = UFGM([group])
    for _ in range(40):
        optimizer.step(tidy_closure(optimizer, lambda: (A + B - target).square().sum()))
    return summary(optimizer.status)


@program
def two_matrices_nan_start():
    A = zeros(2, 2)
    B = zeros(2, 2)
    optimizer = UFGM([A, B])
    try:
        optimizer.step(tidy_closure(optimizer, lambda: (A + B).log().sum()))
    except ValueError:
        return "ValueError"
    return "no error"


@program
def two_matrices_edit_each_step():
    model = Regression(scale=100)
    optimizer = UFGM(model.params, weight_decay=0.1)
    closure = tidy_closure(optimizer, model.loss)
    for _ in range(30):
        optimizer.step(closure)
        with torch.no_grad():
            model.weight.clamp_(min=0)
    return float(model.loss()), summary(optimizer.status)


@program
def two_matrices_reinit_after_first():
    """One step of a loop, and then ``minimize``."""
    params, loss = small_network()
    optimizer = UFGM(params)
    optimizer.step(tidy_closure(optimizer, loss))
    optimizer.minimize(tidy_closure(optimizer, loss), 100)
    return float(loss())


@program
def two_matrices_new_optimizer_each_step():
    model = Regression(scale=100)
    for _ in range(10):
        optimizer = UFGM(model.params)
        optimizer.step(tidy_closure(optimizer, model.loss))
    return float(model.loss())
