"""Loops on constraints that cannot be met."""

import torch_ufgm

from .common import data, minimize, program, ridge_optimizer, squared_error, summary, tidy_closure


def bounded_fit(X, y, w, most):
    """Least squares with the weights' sum between 0 and ``most``."""
    constraints = torch_ufgm.constraints
    misfit = squared_error(X @ w, y)
    return misfit + constraints.at_most(w.sum(), most) + constraints.at_least(w.sum(), 0.0)


@program
def infeasible_then_relaxed():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    first_run = minimize(optimizer, lambda: bounded_fit(X, y, w, -1.0))
    for _ in range(60):
        optimizer.step(tidy_closure(optimizer, lambda: bounded_fit(X, y, w, 0.1)))
    return first_run, summary(optimizer.status), optimizer.status.violation


@program
def infeasible_while_loop():
    """A loop that counts closure calls must end, though there is nothing to gain."""
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    closure = tidy_closure(optimizer, lambda: bounded_fit(X, y, w, -1.0))
    steps = 0
    while optimizer.status.evaluations < 500 and steps < 1500:
        optimizer.step(closure)
        steps += 1
    return steps, summary(optimizer.status)
