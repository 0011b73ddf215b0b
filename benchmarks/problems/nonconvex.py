"""Smooth nonconvex fits, which users of ``torch.optim.LBFGS`` also bring.

Each builder takes a seed, and returns the parameters, the loss, and the value that counts as done:
None for "within 1e-6 of the best that any solver found".
"""

import math

import torch
from sklearn.datasets import load_digits
from torch import nn


def digits_mlp(seed):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    X = (X / 16).float()
    return [*model.parameters()], lambda: nn.functional.cross_entropy(model(X), y), 1e-3


def tanh_regression(seed):
    torch.manual_seed(seed)
    X = torch.rand(300, 2).double() * 4 - 2
    y = (2 * X[:, :1]).sin() * X[:, 1:].cos()
    model = nn.Sequential(
        nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    ).double()
    return [*model.parameters()], lambda: (model(X) - y).square().mean(), 1e-4


def gaussian_process(seed):
    """The marginal likelihood, in five length scales, the amplitude and the noise."""
    torch.manual_seed(seed)
    X = torch.randn(120, 5).double()
    y = (X[:, 0].sin() + 0.5 * X[:, 1] ** 2 + 0.3 * X[:, 2:].sum(1) + 0.1 * torch.randn(120))[
        :, None
    ]
    logs, squares = torch.zeros(7).double().requires_grad_(), (X[:, None] - X).square()

    def loss():
        kernel = (logs[5] - squares @ (-2 * logs[:5]).exp() / 2).exp()
        factor = torch.linalg.cholesky(kernel + (logs[6].exp() + 1e-6) * torch.eye(120).double())
        fit = torch.linalg.solve_triangular(factor, y, upper=False).square().sum() / 2
        return (fit + factor.diagonal().log().sum()) / 120 + math.log(2 * math.pi) / 2

    return [logs], loss, None


def rosenbrock(seed):
    torch.manual_seed(seed)
    x = (0.5 * torch.rand(20).double()).requires_grad_()
    return [x], lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), 1e-6


FITS = [digits_mlp, tanh_regression, gaussian_process, rosenbrock]
