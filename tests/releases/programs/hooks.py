"""Users' own prox and projection hooks, and closures that rely on feasible points."""

import numpy as np
import torch
import torch.nn.functional as F

import torch_ufgm
from torch_ufgm import UFGM, prox

from .common import DOUBLE, batch_svm, data, fit, program, svm, tidy_closure


class OwnL1:
    """An operator with no base class, whose prox goes through NumPy."""

    def __call__(self, x):
        return 0.02 * x.abs().sum()

    def prox(self, z, t):
        z = z.numpy()
        return torch.from_numpy(np.sign(z) * np.maximum(abs(z) - float(t) * 0.02, 0))


@program
def bare_prox():
    X, y, w = data()
    return fit(w, lambda: svm(X, y, w), prox=lambda z, t: F.softshrink(z, float(t) * 0.02))


@program
def bare_projection():
    X, y, w = data()
    return fit(w, lambda: svm(X, y, w), prox=None, projection=lambda z: z.clamp(-0.3, 0.3))


@program
def own_object():
    X, y, w = data()
    return fit(w, lambda: svm(X, y, w), prox=OwnL1())


@program
def own_object_stochastic():
    X, y, w = data()
    optimizer = UFGM([w], prox=OwnL1(), stochastic=True)
    for step in range(200):
        optimizer.step(tidy_closure(optimizer, batch_svm(X, y, w, step)))
    return float(svm(X, y, w))


@program
def subclass_builtin():
    class NonNegativeL1(prox.L1):
        def prox(self, z, t):
            return super().prox(z, t).clamp(min=0)

    X, y, w = data()
    return fit(w, lambda: svm(X, y, w), prox=NonNegativeL1(0.02)), float(w.min())


@program
def subclass_operator():
    class OwnRidge(prox.Operator):
        def __call__(self, x):
            return x.square().sum() / 2

        def prox(self, z, t):
            return z / (1 + t)

    X, y, w = data()
    return fit(w, lambda: svm(X, y, w), prox=OwnRidge())


@program
def custom_op():
    X, y, w = data()
    shifted_ridge = prox.Custom(
        lambda z, t: (z + t) / (1 + t), lambda x: (x - 1).square().sum() / 2, strong_convexity=1.0
    )
    return fit(w, lambda: svm(X, y, w), prox=shifted_ridge)


def uniform_weights(size):
    return torch.full((size,), 1 / size, dtype=DOUBLE, requires_grad=True)


@program
def domain_box():
    """The loss is defined only on the simplex."""
    torch.manual_seed(0)
    A = torch.rand(60, 12, dtype=DOUBLE) ** 6
    w = uniform_weights(12)

    def loss():
        assert (w >= 0).all() and abs(w.sum() - 1) < 1e-9
        return -(A @ w).log().mean() + (A @ w).abs().max()

    return fit(w, loss, prox=None, projection=prox.Simplex(), eps=1e-10)


def ill_conditioned_system(size):
    """A symmetric matrix with a condition number of 1,000, and a right-hand side."""
    torch.manual_seed(0)
    Q = torch.linalg.qr(torch.randn(size, size, dtype=DOUBLE)).Q
    A = Q * torch.logspace(0, 3, size, dtype=DOUBLE) @ Q.T
    return A, torch.randn(size, dtype=DOUBLE) * 10


def fit_inside(w, loss_function, projection, contains, **options):
    """Fit by a closure that raises at any point outside the projection's set."""

    def loss():
        assert contains(w.detach()), "the closure was called outside the set"
        return loss_function()

    return fit(w, loss, 1000, prox=None, projection=projection, **options)


def least_squares_inside(projection, contains):
    A, b = ill_conditioned_system(30)
    w = uniform_weights(30)
    return fit_inside(w, lambda: (A @ w - b).square().sum(), projection, contains, eps=1e-8)


def in_box(w):
    return (w >= 0).all() and (w <= 0.05).all()


@program
def feasible_box():
    return least_squares_inside(prox.Box(0, 0.05), in_box)


@program
def feasible_bare():
    return least_squares_inside(lambda z: z.clamp(0, 0.05), in_box)


@program
def feasible_simplex():
    return least_squares_inside(
        prox.Simplex(), lambda w: (w >= -1e-13).all() and abs(w.sum() - 1) < 1e-12
    )


@program
def feasible_ball():
    return least_squares_inside(prox.L2Ball(0.5), lambda w: w.norm() <= 0.5 + 1e-12)


@program
def feasible_affine():
    plane = prox.Affine(torch.ones(1, 30, dtype=DOUBLE), torch.ones(1, dtype=DOUBLE))
    return least_squares_inside(plane, lambda w: abs(w.sum() - 1) < 1e-11)


@program
def feasible_with_constraint():
    A, b = ill_conditioned_system(10)
    w = uniform_weights(10)

    def loss():
        misfit = (A @ w - b).square().sum() / 1e3
        return misfit + torch_ufgm.constraints.at_most(w.square().sum(), 0.12)

    return fit_inside(
        w, loss, prox.Simplex(), lambda w: (w >= 0).all() and abs(w.sum() - 1) < 1e-12
    )
