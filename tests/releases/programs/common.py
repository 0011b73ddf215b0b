"""The registry of programs, and the data, losses and closures that they share."""

import torch

from torch_ufgm import UFGM, prox

DOUBLE = torch.float64
PROGRAMS = {}


def program(function):
    """Register a program under its function's name."""
    assert function.__name__ not in PROGRAMS, function.__name__
    PROGRAMS[function.__name__] = function
    return function


def zeros(*shape):
    return torch.zeros(shape, dtype=DOUBLE, requires_grad=True)


def data(rows=120, columns=8):
    """Features, labels of ±1, and weights at zero. It seeds torch, so that programs repeat."""
    torch.manual_seed(0)
    X = torch.randn(rows, columns, dtype=DOUBLE)
    y = (X[:, 0] + 0.5 * torch.randn(rows)).sign()
    return X, y, zeros(columns)


def large_data():
    """Data with more rows, and so more kinks, than the memory has cuts."""
    return data(300, 150)


def hinge(scores, y):
    return (1 - y * scores).relu().mean()


def squared_error(scores, y):
    return (scores - y).square().mean()


def svm(X, y, w):
    """The hinge loss with an elastic net."""
    return (1 - y * (X @ w)).relu().mean() + 0.01 * w.abs().sum() + 0.01 * w.square().sum()


def batch(step):
    """The rows that a step takes. Six steps cover the data."""
    return slice(step % 6, None, 6)


def batch_svm(X, y, w, step):
    """The function that computes ``svm`` on a step's batch."""
    return lambda: svm(X[batch(step)], y[batch(step)], w)


def forgetful_closure(loss_function):
    """A closure that does not call ``zero_grad``."""

    def closure():
        loss = loss_function()
        loss.backward()
        return loss

    return closure


def tidy_closure(optimizer, loss_function):
    """A closure as torch's manual writes it."""

    def closure():
        optimizer.zero_grad()
        loss = loss_function()
        loss.backward()
        return loss

    return closure


def summary(status):
    return (
        f"{status.outcome} n={status.evaluations} "
        f"obj={status.objective:.7g} lb={status.lower_bound:.7g}"
    )


def ridge_optimizer(w, **options):
    """UFGM with a small ridge, unless the options name another ``prox``."""
    options.setdefault("prox", prox.Ridge(0.1))
    return UFGM([w], **options)


def minimize(optimizer, loss_function, *max_evals):
    """Minimise with a tidy closure, and summarise the run."""
    return summary(optimizer.minimize(tidy_closure(optimizer, loss_function), *max_evals))


def fit(w, loss_function, max_evals=600, **options):
    """Minimise a loss plus the small ridge, and summarise the run."""
    return minimize(ridge_optimizer(w, **options), loss_function, max_evals)


def fit_roughly(w, loss_function):
    """``fit`` with a loose target and a short budget, for the larger data."""
    return fit(w, loss_function, 300, rtol=1e-3)


def fit_closure(w, closure, max_evals=600, **options):
    """``fit`` for a closure that computes the gradient in its own way."""
    return summary(ridge_optimizer(w, **options).minimize(closure, max_evals))
