"""Programs with threads, or with a second optimizer inside the closure."""

from concurrent.futures import ThreadPoolExecutor

import torch

from torch_ufgm import UFGM

from .common import data, fit, fit_roughly, large_data, program, svm, tidy_closure, zeros


@program
def threads():
    X, y, w = data()

    def half_loss(half):
        return svm(X[half::2], y[half::2], w)

    with ThreadPoolExecutor(2) as pool:
        return fit(w, lambda: sum(pool.map(half_loss, range(2))) / 2 + 0.02 * w.abs().sum())


@program
def threads_new_each_call():
    X, y, w = large_data()

    def loss():
        with ThreadPoolExecutor(1) as pool:
            value = pool.submit(svm, X, y, w).result()
        return value + 0.02 * w.diff().abs().sum()

    return fit_roughly(w, loss)


@program
def run_in_thread():
    def fit_one(problem):
        X, y, w = problem
        return fit(w, lambda: svm(X, y, w))

    problems = [data(), data()]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(fit_one, problems))


@program
def nested_optimizer():
    X, y, w = data()

    def loss():
        z = zeros(2)
        inner = UFGM([z], weight_decay=1.0)
        inner.minimize(tidy_closure(inner, lambda: (z - 1).abs().sum()))
        return svm(X, y, w) + z.detach().sum() * 0

    return fit(w, loss, 60, rtol=1e-2)


@program
def nested_lbfgs():
    X, y, w = data()

    def loss():
        z = zeros(2)
        inner = torch.optim.LBFGS([z])
        inner.step(tidy_closure(inner, lambda: (z - 1).square().sum()))
        return svm(X, y, w) + z.detach().sum() * 0

    return fit(w, loss)
