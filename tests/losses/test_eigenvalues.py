"""The eigenvalue losses: values, subgradients and certificates."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, losses, prox
from torch_ufgm.losses import eigen

from support.problems import Counted, parameter, solve


def spectrum(name, n):
    return {
        "spread": np.linspace(-1, 1, n),
        "repeated": np.r_[np.linspace(-9, 1, n - 4), [2.0] * 4],
        "clustered": np.r_[np.linspace(-40, -0.1, n - 10), 1e-7 * np.arange(10)],
        "negative": -np.logspace(-3, 3, n),
        "rank one": np.r_[np.zeros(n - 1), 3.0],
        "identity": np.ones(n),
        "zero": np.zeros(n),
    }[name]


@pytest.mark.parametrize(
    "name", ["spread", "repeated", "clustered", "negative", "rank one", "identity", "zero"]
)
@pytest.mark.parametrize("n", [12, 230])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_largest_eigenvalue(name, n, dtype, device):
    values = spectrum(name, n)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    for matrix in (Q * values @ Q.T, np.diag(values)):
        A = torch.tensor(matrix, dtype=dtype, device=device, requires_grad=True)
        value = losses.largest_eigenvalue(A)
        value.backward()
        rounding = 64 * torch.finfo(dtype).eps * abs(values).max()
        assert value.item() == pytest.approx(values.max(), abs=rounding)
        # The subgradients are the positive semidefinite matrices of trace 1 that attain the value.
        assert A.grad.trace().item() == pytest.approx(1, abs=1e-5)
        assert torch.linalg.eigvalsh(A.grad)[0] > -1e-6
        assert (A.grad * A).sum().item() == pytest.approx(values.max(), abs=rounding)


def test_an_eigenvector_hidden_from_the_start_is_still_found(monkeypatch):
    lanczos, hide = eigen._lanczos, torch.arange(250) > 0
    monkeypatch.setattr(eigen, "_lanczos", lambda apply, v, *rest: lanczos(apply, v * hide, *rest))
    A = torch.linspace(1, 0, 250, dtype=torch.float64).diag()
    assert losses.largest_eigenvalue(A).item() == pytest.approx(1, abs=1e-14)


def test_a_large_matrix_needs_no_full_decomposition(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda A: (sizes.append(len(A)), eigh(A))[1])
    A = np.random.default_rng(0).normal(size=(400, 400))
    expected = np.linalg.eigvalsh((A + A.T) / 2)[-1]
    assert losses.largest_eigenvalue(torch.tensor(A)).item() == pytest.approx(expected, abs=1e-12)
    assert max(sizes) < 100


def test_eigenvalues_of_a_batch_and_of_nan():
    batch = torch.diag_embed(torch.tensor([[1.0, 2], [5, 3]]))
    assert losses.largest_eigenvalue(batch, reduction="none").tolist() == [2, 5]
    assert losses.largest_eigenvalue(torch.full((300, 300), torch.nan)).isnan()


def test_eigenvalue_certificates_are_true(monkeypatch):
    monkeypatch.setattr(eigen, "MAX_ROWS_FOR_EIGH", 0)
    C = np.random.default_rng(1).normal(size=(30, 30))
    y = cp.Variable(30)
    optimum = solve(cp.sum_squares(y) / 2 + 20 * cp.lambda_max(cp.diag(y) + C + C.T))
    y, C = parameter(np.zeros(30)), torch.tensor(C + C.T)
    closure = Counted(lambda: 20 * losses.largest_eigenvalue(y.diag() + C))
    status = UFGM([y], eps=1e-4, prox=prox.Ridge(1.0)).minimize(closure, 1000)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-6 <= optimum <= status.objective + 1e-6
