"""Convex test problems, seeded and in float64. Their optimal values are in optima.json.

``PROBLEMS[name]()`` builds one afresh: hand ``.groups`` to the optimizer; ``.loss()`` is F.
The classical problems are from Lukšan and Vlček (2000), and Haarala, Miettinen and Mäkelä (2004).
"""

import numpy as np
import torch
import torch.nn.functional as nnf
from sklearn import datasets

from torch_ufgm import prox

from problems.base import Problem, T, block, zeros
from problems.synthetic import correlated, digits, heavy_tails, regression, returns

PROBLEMS = {}


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def largest(*terms):
    return torch.stack(terms).amax(0)


def hilbert(n):
    i = T(np.arange(n))
    return 1 / (i[:, None] + i + 1)


def signed_ramp(n):
    return [i if i <= n // 2 else -i for i in range(1, n + 1)]


# Classical nonsmooth problems


def cb3_terms(a, b):
    return a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * (b - a).exp()


def lq_terms(a, b):
    return -a - b, -a - b + a**2 + b**2 - 1


@problem
def cb2():
    return Problem(lambda x: largest(x[0] ** 2 + x[1] ** 4, *cb3_terms(*x)[1:]), block([1, -0.1]))


@problem
def cb3():
    return Problem(lambda x: largest(*cb3_terms(*x)), block([2, 2]))


@problem
def dem():
    return Problem(
        lambda x: largest(5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]), block([1, 1])
    )


@problem
def ql():
    A, b = T([[0, 0], [-4, -1], [-1, -2]]), T([0, 4, 6])
    return Problem(lambda x: x @ x + 10 * (A @ x + b).max(), block([-1, 5]))


@problem
def lq():
    return Problem(lambda x: largest(*lq_terms(*x)), block([-0.5, -0.5]))


@problem
def mifflin1():
    return Problem(lambda x: 20 * (x @ x - 1).relu() - x[0], block([0.8, 0.6]))


@problem
def rosen_suzuki():
    Q = T([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    A = T([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    c = T([0, -8, -10, -5])

    def f(x):
        terms = Q @ x**2 + A @ x + c
        return terms[0] + 10 * terms[1:].max().relu()

    return Problem(f, zeros(4))


@problem
def maxquad():
    i, k = T(np.arange(1, 11)), T(np.arange(1, 6))[:, None]
    A = ((i[:, None] / i).exp() * (i[:, None] * i).cos()).triu(1) * k.sin()[..., None]
    A = A + A.mT
    A = A + torch.diag_embed(i / 10 * k.sin().abs() + A.abs().sum(2))
    b = (i / k).exp() * (i * k).sin()
    return Problem(lambda x: ((A @ x - b) @ x).max(), block(np.ones(10)))


@problem
def maxq(n=20):
    return Problem(lambda x: x.square().max(), block(signed_ramp(n)))


@problem
def goffin():
    return Problem(lambda x: 50 * x.max() - x.sum(), block(np.arange(1, 51) - 25.5))


@problem
def mxhilb(n=50):
    H = hilbert(n)
    return Problem(lambda x: (H @ x).abs().max(), block(np.ones(n)))


@problem
def maxq_1000():
    return maxq(1000)


@problem
def chained_lq():
    return Problem(lambda x: largest(*lq_terms(x[:-1], x[1:])).sum(), block(np.full(1000, -0.5)))


@problem
def chained_cb3_1():
    return Problem(lambda x: largest(*cb3_terms(x[:-1], x[1:])).sum(), block(np.full(1000, 2)))


# Learning, signals and finance


def softmax_regression(X, y, lam):
    classes = int(y.max()) + 1
    weights = zeros(X.shape[1], classes, prox=prox.Ridge(lam))
    return Problem(lambda W, b: nnf.cross_entropy(X @ W + b, y), weights, zeros(classes))


@problem
def softmax_digits():
    return softmax_regression(*digits(), 1e-4)


@problem
def linear_probe():
    """100 classes on 256 rectified random features."""
    rng = np.random.default_rng(1)
    y = np.arange(1000) % 100
    latent = rng.standard_normal((100, 32))[y] + 1.2 * rng.standard_normal((1000, 32))
    X = T(latent @ rng.standard_normal((32, 256)) / 8).relu()
    return softmax_regression(X, torch.as_tensor(y), 1e-3)


@problem
def crammer_singer():
    (X, y), lam = digits(), 1e-3
    margin = 1 - T(nnf.one_hot(y))

    def f(W):
        scores = X @ W
        return ((scores + margin).amax(1) - scores.gather(1, y[:, None])[:, 0]).mean()

    return Problem(f, zeros(64, 10, prox=prox.Ridge(lam)))


@problem
def lasso(l2=0.0):
    X, y = regression(2, 200, 1000, 0.9, nonzeros=20)
    l1 = 0.01 * float((X.T @ y).abs().max()) / 200
    weights = zeros(1000, prox=prox.ElasticNet(l1, l2) if l2 else prox.L1(l1))
    return Problem(lambda w: (X @ w - y).square().mean() / 2, weights)


@problem
def sparse_logistic():
    X, y = regression(3, 500, 500, 0.7, nonzeros=20)
    y, lam = y.sign(), 0.005
    weights = zeros(500, prox=prox.L1(lam))
    return Problem(lambda w, b: -nnf.logsigmoid(y * (X @ w + b)).mean(), weights, zeros())


@problem
def nnls():
    rng = np.random.default_rng(5)
    X = T(rng.uniform(size=(500, 300)))
    y = X @ T(rng.standard_normal(300)).relu() + T(rng.standard_normal(500))
    return Problem(
        lambda w: (X @ w - y).square().sum() / 2, zeros(300, projection=prox.NonNegative())
    )


@problem
def ill_least_squares():
    """The Hessian's condition number is 1e6, and every direction matters equally to the loss."""
    rng = np.random.default_rng(6)
    U, V = (np.linalg.qr(rng.standard_normal((rows, 200)))[0] for rows in (400, 200))
    X, y = T(U * np.logspace(0, -3, 200) @ V), T(rng.standard_normal(400))
    return Problem(lambda w: (X @ w - y).square().sum() / 2, zeros(200))


@problem
def poisson():
    rng = np.random.default_rng(7)
    X = correlated(rng, 2000, 100, 0.8)
    y = T(rng.poisson((X @ T(0.1 * rng.standard_normal(100)) + 1).exp().numpy()))
    return Problem(lambda w, b: nnf.poisson_nll_loss(X @ w + b, y), zeros(100), zeros())


@problem
def huber():
    """The features' scales run from 1 to 100."""
    X, y = regression(8, 1000, 100, 0.5, noise=heavy_tails)
    X = X * T(np.logspace(0, 2, 100))
    return Problem(lambda w: nnf.huber_loss(X @ w, y), zeros(100))


@problem
def chebyshev():
    X, y = regression(9, 1000, 100, 0.5)
    return Problem(lambda w: (X @ w - y).abs().max(), zeros(100))


@problem
def dense_svm():
    X, y = regression(11, 5000, 500, 0.5, noise=lambda rng, n: 8 * rng.standard_normal(n))
    y, lam = y.sign(), 1e-3
    return Problem(lambda w: (1 - y * (X @ w)).relu().mean(), zeros(500, prox=prox.Ridge(lam)))


@problem
def tv_denoising():
    """Anisotropic TV in the closure; the fit is a shifted ridge, so that there is a certificate."""
    i, j = np.mgrid[:64, :64]
    clean = 1.0 * ((i - 24) ** 2 + (j - 24) ** 2 < 200) + 0.5 * ((i > 36) & (j > 30)) + j / 200
    image, lam = T(clean + 0.1 * np.random.default_rng(12).standard_normal((64, 64))), 0.1
    pixels = block(image, prox=prox.Shift(prox.Ridge(1.0), image))
    return Problem(lambda u: lam * (u.diff(dim=0).abs().sum() + u.diff(dim=1).abs().sum()), pixels)


@problem
def trend_filter():
    rng, lam = np.random.default_rng(13), 50.0
    y = T(np.repeat(rng.uniform(-0.1, 0.1, 10), 50).cumsum() + 0.5 * rng.standard_normal(500))
    return Problem(lambda x: (x - y).square().sum() / 2 + lam * x.diff(n=2).abs().sum(), block(y))


@problem
def matrix_completion():
    rng, lam = np.random.default_rng(14), 1.0
    M = T(
        rng.standard_normal((50, 4)) @ rng.standard_normal((4, 40))
        + 0.1 * rng.standard_normal((50, 40))
    )
    seen = T(rng.uniform(size=(50, 40)) < 0.35)
    matrix = zeros(50, 40, prox=prox.NuclearNorm(lam))
    return Problem(lambda Z: (seen * (Z - M)).square().sum() / 2, matrix)


@problem
def cvar_portfolio():
    R, weights = returns(15, 1000, 100), block(np.full(100, 0.01), projection=prox.Simplex())
    return Problem(lambda w, t: t + (-R @ w - t).relu().mean() / 0.05, weights, zeros())


@problem
def kernel_svm_dual():
    X, y = map(T, datasets.load_breast_cancer(return_X_y=True))
    X, y = (X - X.mean(0)) / X.std(0), 2 * y - 1
    Q = (-torch.cdist(X, X).square() / 30).exp() * y * y[:, None]
    duals = zeros(len(y), projection=prox.BoxHyperplane(0.0, 10.0, y, 0.0))
    return Problem(lambda a: a @ Q @ a / 2 - a.sum(), duals)


@problem
def geometric_median():
    rng = np.random.default_rng(19)
    points = T(rng.standard_t(2, (500, 100)) + rng.standard_normal(100))
    return Problem(lambda x: (points - x).norm(dim=1).mean(), zeros(100))


def entropic_transport(n=200, blur=0.01):
    rng = np.random.default_rng(0)
    cost = torch.cdist(T(rng.uniform(size=(n, 2))), T(rng.uniform(size=(n, 2)))).square()
    a, b = (T(rng.dirichlet(np.full(n, 3.0))) for _ in range(2))

    def negative_dual(f, g):
        return blur * ((f[:, None] + g - cost) / blur).exp().sum() / n**2 - a @ f - b @ g

    return Problem(negative_dual, zeros(n), zeros(n))
