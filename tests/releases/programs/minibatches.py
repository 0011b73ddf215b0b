"""Stochastic steps with hooks, and on features in raw units."""

from functools import partial

import torch
import torch.nn.functional as F

from torch_ufgm import UFGM, losses, prox

from .common import batch, data, program, squared_error, svm, tidy_closure

ALL_ROWS = slice(None)
STEPS = 600


def train(optimizer, loss_on):
    """Take stochastic steps on ``loss_on(rows)``, and return the loss on all the rows."""
    for step in range(STEPS):
        optimizer.step(tidy_closure(optimizer, partial(loss_on, batch(step))))
    return float(loss_on(ALL_ROWS))


@program
def stochastic_l1_zeros_box():
    X, y, w = data()
    optimizer = UFGM([w], prox=prox.L1(0.05), projection=prox.Box(-0.5, 0.5), stochastic=True)

    def loss_on(rows):
        return losses.hinge(X[rows] @ w, y[rows])

    train(optimizer, loss_on)
    optimizer.minimize(tidy_closure(optimizer, partial(loss_on, batch(STEPS - 1))), 1)
    objective = loss_on(ALL_ROWS) + 0.05 * w.abs().sum()
    return float(objective), int((w == 0).sum()), float(w.abs().max())


@program
def stochastic_tiny_scale():
    X, y, w = data()
    X = X * 1e5
    return train(UFGM([w], stochastic=True), lambda rows: squared_error(X[rows] @ w, y[rows]))


@program
def stochastic_scale_1e3():
    X, y, w = data()
    X = X * 1e4

    def loss_on(rows):
        return F.softplus(-y[rows] * (X[rows] @ w)).mean()

    return train(UFGM([w], stochastic=True), loss_on)


@program
def stochastic_poisson_raw_features():
    X, _, w = data()
    counts = torch.poisson((0.5 * X[:, 0]).exp())
    X = X * 1e4

    def loss_on(rows):
        return ((X[rows] @ w).exp() - counts[rows] * (X[rows] @ w)).mean()

    return train(UFGM([w], stochastic=True), loss_on)


@program
def stochastic_status_objective():
    X, y, w = data()
    optimizer = UFGM([w], prox=prox.Ridge(1.0), stochastic=True)
    for _ in range(50):
        loss = optimizer.step(tidy_closure(optimizer, lambda: svm(X, y, w)))
    return float(loss), optimizer.status.objective, float(svm(X, y, w) + w.square().sum() / 2)
