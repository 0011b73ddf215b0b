"""Problems of ``convex.py`` with their kinks named, and others with constraints."""

import numpy as np
import torch

from torch_ufgm import constraints, losses, nonsmooth, prox

from problems.base import Problem, T, block, zeros
from problems.convex import PROBLEMS
from problems.synthetic import digits, regression, returns

NAMED = {}


class _Naming(torch.overrides.TorchFunctionMode):
    """Runs a loss with ``nonsmooth``'s functions in place of torch's."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = {"amax": "max"}.get(func.__name__, func.__name__)
        named = name in ("abs", "relu", "max")
        return (getattr(nonsmooth, name) if named else func)(*args, **(kwargs or {}))


def _with_names(build):
    def built():
        problem = build()
        plain = problem.f

        def f(*params):
            with _Naming():
                return plain(*params)

        problem.f = f
        return problem

    return built


for _name in (
    *("maxq_1000", "chained_lq", "chained_cb3_1", "crammer_singer", "chebyshev"),
    *("dense_svm", "tv_denoising", "trend_filter", "cvar_portfolio"),
):
    NAMED[f"{_name}+named"] = _with_names(PROBLEMS[_name])


def noisy_image(size):
    i, j = np.mgrid[:size, :size] * 64 / size
    clean = 1.0 * ((i - 24) ** 2 + (j - 24) ** 2 < 200) + 0.5 * ((i > 36) & (j > 30)) + j / 200
    return T(clean + 0.1 * np.random.default_rng(12).standard_normal((size, size)))


def denoising(size):
    """``tv_denoising`` at any size."""
    image = noisy_image(size)

    def f(u):
        return 0.1 * losses.total_variation(u, (0, 1))

    return Problem(f, block(image, prox=prox.Shift(prox.Ridge(1.0), image)))


CONSTRAINED = {}


def constrained(build):
    CONSTRAINED[build.__name__] = build
    return build


def _neyman_pearson(relu):
    """Miss few eights, while the other digits' mean hinge loss stays within 0.05."""
    X, y = digits()
    P, N = X[y == 8], X[y != 8]

    def f(w, b):
        alarms = relu(1 + N @ w + b).mean()
        return relu(1 - P @ w - b).mean() + constraints.at_most(alarms, 0.05)

    return Problem(f, zeros(64, prox=prox.Ridge(1e-3)), zeros())


CONSTRAINED["neyman_pearson"] = lambda: _neyman_pearson(torch.relu)
CONSTRAINED["neyman_pearson+named"] = lambda: _neyman_pearson(nonsmooth.relu)


@constrained
def risk_budget():
    """The best return with a cap on the variance, and on each of ten sectors."""
    R = returns(30, 500, 100)
    S, mu = R.T.cov(), R.mean(0)

    def f(w):
        sectors = w.view(10, 10).sum(1)
        return -mu @ w + constraints.at_most(w @ S @ w, 0.15) + constraints.at_most(sectors, 0.15)

    return Problem(f, block(np.full(100, 0.01), projection=prox.Simplex()))


@constrained
def basis_pursuit():
    X, y = regression(31, 100, 400, 0.3, nonzeros=15, noise=lambda rng, n: np.zeros(n))
    return Problem(lambda w: constraints.equal(X @ w, y), zeros(400, prox=prox.L1(1.0)))


@constrained
def isotonic():
    y = T(np.log1p(np.arange(200)) + np.random.default_rng(32).standard_normal(200))
    return Problem(
        lambda x: (x - y).square().sum() / 2 + constraints.at_least(x.diff(), 0), zeros(200)
    )
