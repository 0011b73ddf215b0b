"""Losses on subclassed, sparse, nested, complex or masked tensors, and through torch's modules."""

import torch
from torch import nn
from torch.distributions import Laplace, Normal
from torch.masked import as_masked_tensor

from .common import DOUBLE, data, fit, program, squared_error, svm, zeros


@program
def subclass():
    class Features(torch.Tensor):
        pass

    X, y, w = data()
    X = X.as_subclass(Features)
    return fit(w, lambda: svm(X, y, w))


@program
def subclass_param():
    class Weights(nn.Parameter):
        pass

    X, y, w = data()
    w = Weights(w.detach())
    return fit(w, lambda: svm(X, y, w))


@program
def embedding_sparse():
    torch.manual_seed(0)
    embedding = nn.Embedding(6, 3, sparse=True).double()
    tokens = torch.randint(0, 6, (40,))
    targets = torch.randn(40, 3, dtype=DOUBLE)
    return fit(embedding.weight, lambda: (embedding(tokens) - targets).abs().mean())


@program
def sparse_X():
    X, y, w = data()
    coo = X.to_sparse()
    csr = X.to_sparse_csr()

    def loss():
        hinges = svm(coo, y, w) + svm(csr, y, w)
        return hinges + squared_error(torch.sparse.mm(coo, w[:, None])[:, 0], y)

    return fit(w, loss)


@program
def sparse_intermediate():
    X, y, w = data()
    indices = torch.arange(8)[None]

    def loss():
        misfit = squared_error(X @ w, y)
        return misfit + 0.1 * torch.sparse_coo_tensor(indices, w, (8,)).coalesce().abs().sum()

    return fit(w, loss)


def nested_residuals(X, y, w, **options):
    return torch.nested.as_nested_tensor([X[:50] @ w - y[:50], X[50:] @ w - y[50:]], **options)


@program
def named_tensors_nested():
    X, y, w = data()
    return fit(w, lambda: sum(p.sum() for p in nested_residuals(X, y, w).abs().unbind()) / 120)


@program
def nested_jagged():
    X, y, w = data()
    return fit(w, lambda: nested_residuals(X, y, w, layout=torch.jagged).abs().values().mean())


@program
def complex_fft():
    torch.manual_seed(0)
    signal = torch.randn(64, dtype=DOUBLE)
    w = zeros(64)

    def loss():
        return (
            (w - signal).square().sum()
            + 0.1 * torch.fft.rfft(w).abs().sum()
            + (torch.fft.fft(w) - 1).norm() * 0.01
            + (torch.fft.fft(w) - 1j).abs().square().mean()
        )

    return fit(w, loss, 400, rtol=1e-4)


@program
def masked_tensor():
    X, y, w = data()
    return fit(w, lambda: as_masked_tensor(X @ w - y, y > 0).abs().sum().get_data(), 100, rtol=1e-2)


@program
def transformer_layer():
    """The unknown is the input of a frozen layer."""
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(4, 2, dim_feedforward=8, dropout=0.0, batch_first=True)
    layer.double().eval().requires_grad_(False)
    x = torch.randn(2, 3, 4, dtype=DOUBLE, requires_grad=True)
    return fit(x, lambda: (layer(x) - 1).square().sum(), 60)


@program
def lazy_module():
    X, y, w = data()
    features = nn.LazyLinear(8, dtype=DOUBLE)
    return fit(w, lambda: svm(features(X).detach(), y, w))


@program
def distributions():
    X, y, w = data()
    prior = Normal(0.0, 3.0)
    return fit(w, lambda: -Laplace(X @ w, 1.0).log_prob(y).mean() - prior.log_prob(w).sum())
