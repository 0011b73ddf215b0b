"""Programs that leave gradients in the parameters before a step, or between steps."""

import torch
from torch import nn

from torch_ufgm import UFGM

from .common import (
    DOUBLE,
    batch_svm,
    data,
    forgetful_closure,
    program,
    ridge_optimizer,
    summary,
    svm,
)


def warm_up_with_adam(X, y, w):
    adam = torch.optim.Adam([w], 0.1)
    for _ in range(5):
        adam.zero_grad()
        svm(X, y, w).backward()
        adam.step()


@program
def leftover_adam():
    X, y, w = data()
    warm_up_with_adam(X, y, w)
    return summary(ridge_optimizer(w).minimize(forgetful_closure(lambda: svm(X, y, w))))


@program
def leftover_adam_step():
    X, y, w = data()
    warm_up_with_adam(X, y, w)
    optimizer = ridge_optimizer(w)
    for _ in range(20):
        optimizer.step(forgetful_closure(lambda: svm(X, y, w)))
    return summary(optimizer.status)


@program
def leftover_nan_stochastic():
    """A huge gradient is there before the first stochastic step."""
    X, y, w = data()
    w.grad = torch.full_like(w, 1e6)
    optimizer = UFGM([w], stochastic=True)
    for step in range(200):
        optimizer.step(forgetful_closure(batch_svm(X, y, w, step)))
    return float(svm(X, y, w))


@program
def stochastic_probe_between_steps():
    """A saliency map between steps also leaves a gradient in the weights."""
    X, y, w = data()
    optimizer = UFGM([w], stochastic=True)
    for step in range(300):
        optimizer.step(forgetful_closure(batch_svm(X, y, w, step)))
        inputs = X.clone().requires_grad_()
        (inputs @ w).sum().backward()
    return float(svm(X, y, w))


@program
def gan_like():
    """The second optimizer's loss leaves a gradient in the first one's parameters."""
    X, y, w = data()
    follower = torch.ones(8, dtype=DOUBLE, requires_grad=True)
    first = UFGM([w], stochastic=True)
    second = UFGM([follower], stochastic=True)
    for step in range(300):
        first.step(forgetful_closure(batch_svm(X, y, w, step)))
        second.step(forgetful_closure(lambda: (follower - w).square().sum() * 10))
    return float(svm(X, y, w)), float((follower - w).norm())


@program
def alternating():
    """Alternating least squares: each factor's run leaves a gradient in the other factor."""
    torch.manual_seed(0)
    target = torch.randn(10, 2, dtype=DOUBLE) @ torch.randn(2, 7, dtype=DOUBLE)
    U = torch.randn(10, 2, dtype=DOUBLE, requires_grad=True)
    V = torch.randn(2, 7, dtype=DOUBLE, requires_grad=True)
    optimizers = [UFGM([factor], weight_decay=0.01) for factor in (U, V)]

    def loss():
        return (U @ V - target).square().sum()

    for _ in range(4):
        for optimizer in optimizers:
            optimizer.warm_restart()
            optimizer.minimize(forgetful_closure(loss))
    return float(loss())


@program
def grad_norm_between():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    closure = forgetful_closure(lambda: svm(X, y, w))
    for _ in range(15):
        optimizer.step(closure)
        nn.utils.clip_grad_norm_([w], 1e9)
        closure()
    return summary(optimizer.status)


@program
def closure_look_between():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    closure = forgetful_closure(lambda: svm(X, y, w))
    closure()
    for _ in range(15):
        optimizer.step(closure)
        closure()
        closure()
    return summary(optimizer.status)


@program
def val_grad_between():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    closure = forgetful_closure(lambda: svm(X[:80], y[:80], w))
    for _ in range(15):
        optimizer.step(closure)
        optimizer.zero_grad()
        svm(X[80:], y[80:], w).backward()
    return summary(optimizer.status)
