"""Seeded regressions with no penalty, on columns in their own units, which test how a run ends.

Each seed draws a model, a dtype, a target and a design whose columns differ in scale and have
large means. The fit is written in plain PyTorch, with an intercept, and starts from zero. Its
result is judged in float64, against a fit to the standardised columns of the same rounded data.
``python tests/sweeps/regressions.py 1000`` runs that many seeds, and ``... 20 30`` a range of them.
"""

import math
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from scipy.special import expit
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from torch_ufgm import UFGM, Status, UFGMWarning

# A success is false if the true gap is more than this many targets.
MOST_TARGETS = 3

# The level of the quantile fits.
QUANTILE = 0.75

# The targets that are drawn for each dtype.
RTOLS = {torch.float64: (1e-4, 1e-5, 1e-6), torch.float32: (1e-3, 3e-4, 1e-4)}


def poisson_loss(predictions, y):
    """The whole negative log-likelihood. It is positive, so a relative target makes sense."""
    return (predictions.exp() - y * predictions + (y + 1).lgamma()).mean()


def quantile_loss(predictions, y):
    residuals = y - predictions
    return torch.maximum(QUANTILE * residuals, (QUANTILE - 1) * residuals).mean()


def least_squares_fit(A, y):
    return np.linalg.lstsq(A, y, rcond=None)[0]


def newton_fit(mean, variance, A, y):
    """The coefficients of a generalised linear model, whose link has the inverse ``mean``."""
    coefficients = np.zeros(A.shape[1])
    for _ in range(200):
        means = mean(A @ coefficients)
        gradient = A.T @ (means - y)
        step = np.linalg.solve(A.T @ (variance(means)[:, None] * A), gradient)
        # No prediction moves by more than 1, which keeps the quadratic model accurate.
        coefficients -= step / max(np.abs(A @ step).max(), 1)
        if gradient @ step < 1e-20:
            return coefficients
    raise ArithmeticError("Newton's method did not converge")


def quantile_fit(A, y):
    """The coefficients, as the multipliers of the dual linear program."""
    zeros = np.zeros(A.shape[1])
    result = linprog(-y, A_eq=A.T, b_eq=zeros, bounds=(QUANTILE - 1, QUANTILE), method="highs")
    coefficients = -result.eqlin.marginals
    loss = quantile_loss(torch.tensor(A @ coefficients), torch.tensor(y))
    assert math.isclose(loss, -result.fun / len(y), rel_tol=1e-8)
    return coefficients


class Model(NamedTuple):
    draw: Callable  # the responses, from a generator and the true predictions
    loss: Callable  # of the predictions and the responses, in PyTorch
    fit: Callable  # the optimal coefficients, from a design matrix and the responses, in NumPy


MODELS = {
    "least squares": Model(np.random.Generator.normal, mse_loss, least_squares_fit),
    "logistic": Model(
        lambda rng, signal: rng.binomial(1, expit(signal)),
        binary_cross_entropy_with_logits,
        partial(newton_fit, expit, lambda means: means * (1 - means)),
    ),
    "Poisson": Model(
        lambda rng, signal: rng.poisson(np.exp(0.5 + signal / 2)),
        poisson_loss,
        partial(newton_fit, np.exp, lambda means: means),
    ),
    "quantile": Model(np.random.Generator.laplace, quantile_loss, quantile_fit),
}


class Regression:
    """One seed's problem. Any eight seeds in a row cover each model in each dtype."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.model_name = list(MODELS)[seed % len(MODELS)]
        self.model = MODELS[self.model_name]
        self.dtype = list(RTOLS)[seed // len(MODELS) % len(RTOLS)]
        self.rtol = float(rng.choice(RTOLS[self.dtype]))
        columns = round(math.exp(rng.uniform(math.log(3), math.log(200))))
        rows = 5 * columns + 100  # with a signal of variance 1, too many to be separable
        self.correlation = float(rng.choice([0, 0, 0, 0.5, 0.9, 0.99]))

        shared = math.sqrt(self.correlation) * rng.normal(size=(rows, 1))
        Z = shared + math.sqrt(1 - self.correlation) * rng.normal(size=(rows, columns))
        signal = Z @ rng.normal(size=columns)
        scales = 10 ** rng.uniform(-3, 6, columns)
        means = rng.choice([-1, 0, 1, 1], columns) * 300 ** rng.random(columns)
        self.X = torch.tensor((Z + means) * scales, dtype=self.dtype)
        self.y = torch.tensor(self.model.draw(rng, signal / signal.std()), dtype=self.dtype)
        self.w = torch.zeros(columns, dtype=self.dtype, requires_grad=True)
        self.b = torch.zeros((), dtype=self.dtype, requires_grad=True)

    def __str__(self):
        return f"{len(self.w)} columns, correlation {self.correlation:g}, rtol {self.rtol:g}"

    def closure(self):
        loss = self.model.loss(self.X @ self.w + self.b, self.y)
        loss.backward()
        return loss

    def optimum(self):
        """The optimal value, from the standardised columns in float64."""
        X = self.X.double().numpy()
        y = self.y.double()
        A = np.column_stack([(X - X.mean(0)) / X.std(0), np.ones(len(X))])
        return self.model.loss(torch.tensor(A @ self.model.fit(A, y.numpy())), y).item()

    def reached(self):
        """The objective at the parameters, in float64."""
        predictions = self.X.double() @ self.w.double() + self.b.double()
        return self.model.loss(predictions, self.y.double()).item()


class Result(NamedTuple):
    seed: int
    group: str  # the dtype and the model
    problem: str  # what else was drawn
    status: Status
    targets_off: float  # the true gap, divided by the target
    warned: list[str]

    @property
    def is_false_success(self):
        return self.status.success and not self.targets_off <= MOST_TARGETS

    @property
    def is_silent_failure(self):
        return not self.status.success and not self.warned

    @property
    def verdict(self):
        if self.is_false_success:
            return "FALSE SUCCESS"
        if self.is_silent_failure:
            return "SILENT FAILURE"
        if not self.status.success:
            return "failure"
        return "success with a warning" if self.warned else "success"

    def __str__(self):
        return (
            f"{self.verdict} with seed {self.seed}: {self.group}, {self.problem}: "
            f"{self.status.outcome} after {self.status.evaluations} calls, "
            f"{self.targets_off:.2g} targets off {[text[:70] for text in self.warned]}"
        )


def run(seed):
    """Solves the seed's problem, and judges the parameters that it returns."""
    problem = Regression(seed)
    optimum = problem.optimum()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = UFGM([problem.w, problem.b], rtol=problem.rtol).minimize(problem.closure)
    return Result(
        seed=seed,
        group=f"{str(problem.dtype).removeprefix('torch.')} {problem.model_name}",
        problem=str(problem),
        status=status,
        targets_off=(problem.reached() - optimum) / (problem.rtol * optimum),
        warned=[str(each.message) for each in caught if each.category is UFGMWarning],
    )


def summary(results):
    """One line on these runs."""
    calls = [result.status.evaluations for result in results]
    return (
        f"{len(results):5} runs, {np.mean([r.status.success for r in results]):6.1%} succeed, "
        f"{sum(r.is_false_success for r in results)} falsely, "
        f"{sum(r.is_silent_failure for r in results)} fail in silence; "
        f"calls: geometric mean {np.exp(np.log(calls).mean()):.0f}, most {max(calls)}"
    )


def main():
    """Prints each run that is not a clean success, and then a summary by dtype and model."""
    groups = defaultdict(list)
    with get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        for result in pool.imap_unordered(run, range(*map(int, sys.argv[1:]))):
            groups[result.group].append(result)
            groups[result.group.split()[0]].append(result)
            if result.verdict != "success":
                print(result, flush=True)
    for group, results in sorted(groups.items()):
        print(f"{group:22}{summary(results)}")


if __name__ == "__main__":
    main()
