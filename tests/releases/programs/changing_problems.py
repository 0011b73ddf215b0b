"""Programs that change the closure's function, and keep the optimizer."""

from functools import partial

from .common import data, minimize, program, ridge_optimizer, squared_error, summary, tidy_closure


def lasso(X, y, w, weight):
    return squared_error(X @ w, y) + weight * w.abs().sum()


@program
def path_in_closure():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    return [minimize(optimizer, partial(lasso, X, y, w, weight)) for weight in (0.3, 0.1, 0.01)]


@program
def anneal_in_loop():
    X, y, w = data()
    optimizer = ridge_optimizer(w, stochastic=False)
    for weight in [0.3] * 10 + [0.01] * 20:
        loss = optimizer.step(tidy_closure(optimizer, partial(lasso, X, y, w, weight)))
    return summary(optimizer.status), float(loss)


@program
def change_after_first_step():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    optimizer.step(tidy_closure(optimizer, lambda: squared_error(X @ w, y)))
    for _ in range(15):
        optimizer.step(tidy_closure(optimizer, lambda: squared_error(X @ w, 100 * y)))
    return summary(optimizer.status)
