"""Programs that read the status, set tiny budgets, subclass the optimizer or save its results."""

import copy
import dataclasses
import io

import torch

import torch_ufgm
from torch_ufgm import UFGM, prox

from .common import data, fit, minimize, program, ridge_optimizer, svm, tidy_closure


@program
def status_fields():
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    status = optimizer.minimize(tidy_closure(optimizer, lambda: svm(X, y, w)))
    return list(dataclasses.asdict(status)), str(status)


def calls_and_objective(loss_function, max_evals):
    X, y, w = data()
    optimizer = ridge_optimizer(w)
    status = optimizer.minimize(tidy_closure(optimizer, lambda: loss_function(X, y, w)), max_evals)
    return status.evaluations, round(status.objective, 4)


@program
def max_evals_small():
    return [calls_and_objective(svm, max_evals) for max_evals in (1, 2, 3, 5, 10)]


@program
def max_evals_small_constraint():
    def constrained_svm(X, y, w):
        return svm(X, y, w) + torch_ufgm.constraints.at_most(w.sum(), -1.0)

    return [calls_and_objective(constrained_svm, max_evals) for max_evals in (1, 3, 10)]


@program
def subclass_optimizer():
    class Counting(UFGM):
        steps = 0

        def step(self, closure):
            self.steps += 1
            return super().step(closure)

    X, y, w = data()
    optimizer = Counting([w], prox=prox.Ridge(0.1))
    return minimize(optimizer, lambda: svm(X, y, w)), optimizer.steps > 0


@program
def pickle_grad():
    X, y, w = data()
    minimize(ridge_optimizer(w), lambda: svm(X, y, w))
    file = io.BytesIO()
    torch.save({"w": w, "g": w.grad}, file)
    file.seek(0)
    return list(torch.load(file)), copy.deepcopy(w).grad is None


@program
def rng_untouched():
    X, y, w = data()
    before = torch.get_rng_state()
    fit(w, lambda: svm(X, y, w) + (X @ w * (X @ w)).mean())
    return torch.equal(before, torch.get_rng_state())
