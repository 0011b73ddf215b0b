"""L1 terms, group norms and nuclear norms in the loss act as their hooks do."""

import copy
import cProfile
import io
import pstats

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from reading.problem import (
    RESIDUALS,
    C,
    T,
    V,
    X,
    Y,
    assert_certified,
    hinge,
    recognised,
    run,
    squares,
)
from torch_ufgm import UFGM, prox

from support.problems import Counted, parameter, solve

COUNTS = T.exp().round().clamp(max=9)
ORDER = T.argsort()


def likelihood(distribution, seen):
    return lambda s: -distribution(s).log_prob(seen.to(s)).mean()


def huber_by_where(s):
    r = (s - T.to(s)).abs()
    return torch.where(r < 1, r * r / 2, r - 0.5).mean()


def huber_by_clamp(s):
    r = (s - T.to(s)).abs()
    inner = r.clamp(max=1)
    return (inner * inner / 2 + r - inner).mean()


def huber_by_selection(s):
    r = s - T.to(s)
    small = r.abs() < 1
    return (r[small].square().sum() / 2 + (r[~small].abs() - 0.5).sum()) / 60


# Of the scores s.
FITS = {
    "cox": lambda s: (s[ORDER].logcumsumexp(0) - s[ORDER]).mean(),
    "cox, by hand": lambda s: (s[ORDER].exp().cumsum(0).log() - s[ORDER]).mean(),
    "rmse": lambda s: F.mse_loss(s, T.to(s)).sqrt(),
    "huber by where": huber_by_where,
    "huber by clamp": huber_by_clamp,
    "huber by selection": huber_by_selection,
    "probit": lambda s: -torch.special.log_ndtr(Y.to(s) * s).mean(),
    "Normal": likelihood(lambda s: D.Normal(s, 1.0), T),
    "Bernoulli, probs": likelihood(lambda s: D.Bernoulli(s.sigmoid()), Y > 0),
    "Bernoulli, logits": likelihood(lambda s: D.Bernoulli(logits=s), Y > 0),
    "Binomial": likelihood(lambda s: D.Binomial(3, logits=s), COUNTS.clamp(max=3)),
    "Poisson": likelihood(lambda s: D.Poisson(s.exp()), COUNTS),
    "Categorical": likelihood(lambda s: D.Categorical(logits=torch.stack([-s, s], 1)), Y > 0),
    "Gamma": likelihood(lambda s: D.Gamma(2.0, (-s).exp()), T.exp()),
    "NegativeBinomial": likelihood(lambda s: D.NegativeBinomial(2.0, logits=s), COUNTS),
    "Laplace": likelihood(lambda s: D.Laplace(s, 1.0), T),
}


@pytest.mark.parametrize(("dtype", "eps"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("name", FITS)
def test_an_l1_term_beside_a_usual_loss_gives_the_hooks_zeros(name, dtype, eps):
    def fit(w):
        return FITS[name](X.to(w) @ w)

    result = run(lambda w: fit(w) + 0.15 * w.abs().sum(), dtype=dtype, eps=eps)
    hooked = run(fit, prox=prox.L1(0.15))
    assert "an L1 term of weight 0.15 " in recognised(result.text), result.text
    assert result.status.lower_bound <= hooked.status.objective + 1e-8
    assert result.status.objective <= hooked.status.objective + eps
    assert (result.w == 0).sum() >= max((hooked.w == 0).sum() - 1, 1)


MATRIX = cp.reshape(V, (4, 3), order="C")
ROWS = cp.sum(cp.norm(MATRIX, 2, axis=1))
COLUMNS = cp.sum(cp.norm(MATRIX, 2, axis=0))
LISTS = [[0, 5, 1], [2, 7], [3, 4, 11, 9]]
NUCLEAR = cp.normNuc(MATRIX)

# Of the weights as a 4 × 3 matrix W.
GROUP_NORMS = {
    "rows": (lambda W: W.norm(dim=1).sum(), ROWS),
    "columns": (lambda W: torch.linalg.vector_norm(W, dim=-2, keepdim=True).sum(), COLUMNS),
    "transposed": (lambda W: 3 * torch.linalg.norm(W.T, axis=1).mean(), COLUMNS),
    "rows in a loop": (lambda W: sum(row.norm() for row in W), ROWS),
    "slices": (lambda W: sum(W.flatten()[k : k + 3].norm(2) for k in range(0, 12, 3)), ROWS),
    "index lists": (
        lambda W: sum(len(g) ** 0.5 * torch.norm(W.flatten()[g]) for g in LISTS),
        sum(len(g) ** 0.5 * cp.norm(V[g]) for g in LISTS),
    ),
    "weights": (lambda W: C[:4] @ W.norm(dim=1), C[:4].numpy() @ cp.norm(MATRIX, 2, axis=1)),
    "weights inside": (
        lambda W: (C[:4, None] * W).norm(dim=1).sum(),
        C[:4].numpy() @ cp.norm(MATRIX, 2, axis=1),
    ),
    "some rows": (lambda W: W[1:].norm(dim=1).sum(), cp.sum(cp.norm(MATRIX[1:], 2, axis=1))),
    "beside L1": (lambda W: W.norm(dim=1).sum() + W.abs().sum() / 9, ROWS + cp.norm1(V) / 9),
    "beside a ridge": (lambda W: W.norm(dim=1).sum() + W.square().sum(), ROWS + cp.sum_squares(V)),
}
NUCLEAR_NORMS = {
    "matrix_norm": (lambda W: torch.linalg.matrix_norm(W, "nuc"), NUCLEAR),
    "linalg.norm": (lambda W: torch.linalg.norm(W, ord="nuc"), NUCLEAR),
    "norm, transposed": (lambda W: W.T.norm(p="nuc"), NUCLEAR),
    "svdvals": (lambda W: torch.linalg.svdvals(W).sum(), NUCLEAR),
    "svd": (lambda W: torch.svd(W).S.sum(), NUCLEAR),
    "linalg.svd": (lambda W: torch.linalg.svd(W.T, full_matrices=False).S.sum(), NUCLEAR),
    "with a ridge": (lambda W: W.norm("nuc") + W.square().sum(), NUCLEAR + cp.sum_squares(V)),
}
NORMS = GROUP_NORMS | NUCLEAR_NORMS


@pytest.mark.parametrize(
    ("name", "weight_decay"),
    [*((name, 0.0) for name in NORMS), ("index lists", 2.0), ("beside L1", 2.0), ("svd", 2.0)],
)
def test_a_norm_becomes_its_hook(name, weight_decay):
    norm, formula = NORMS[name]
    result = run(lambda w: squares(w) + 40 * norm(w.view(4, 3)), weight_decay=weight_decay)
    kind = "a group norm" if name in GROUP_NORMS else "a nuclear norm"
    assert kind in recognised(result.text), result.text
    ridge = weight_decay / 2 * cp.sum_squares(V)
    assert_certified(result, solve(cp.sum_squares(RESIDUALS) + 40 * formula + ridge))
    if name in GROUP_NORMS:
        assert (result.w == 0).tolist() == (abs(V.value) < 1e-6).tolist()
    else:
        assert torch.linalg.matrix_rank(result.w.view(4, 3), atol=1e-12) < 3


@pytest.mark.parametrize(
    ("norm", "formula"),
    [
        (lambda W: W.norm(dim=0).sum() + W.norm(dim=1).sum(), ROWS + COLUMNS),
        (lambda W: W[:2].norm() + W[1:].norm(), cp.norm(V[:6]) + cp.norm(V[3:])),
        (lambda W: (C * W.flatten()).norm(), cp.norm(cp.multiply(C.numpy(), V))),
        (lambda W: (W - 1).norm(dim=1).sum(), cp.sum(cp.norm(MATRIX - 1, 2, axis=1))),
        (
            lambda W: W.square().sum(1).add(1e-2).sqrt().sum(),
            cp.sum(cp.norm(cp.hstack([MATRIX, np.full((4, 1), 0.1)]), 2, axis=1)),
        ),
        (lambda W: torch.linalg.svd(W)[1].sum(), NUCLEAR),
        (lambda W: W[1:].norm("nuc"), cp.normNuc(MATRIX[1:])),
        (lambda W: W.norm("nuc") + W.abs().sum(), NUCLEAR + cp.norm1(V)),
        (lambda W: torch.linalg.matrix_norm(W, 2), cp.sigma_max(MATRIX)),
    ],
)
def test_a_norm_with_no_hook_keeps_its_meaning(norm, formula):
    result = run(lambda w: squares(w) + 5 * norm(w.view(4, 3)), eps=1e-3)
    assert_certified(result, solve(cp.sum_squares(RESIDUALS) + 5 * formula))


@pytest.mark.parametrize("name", ["rows", "index lists", "beside L1", "norm, transposed"])
def test_a_norm_resumes_bit_for_bit(name):
    def step(optimizer):
        (w,) = optimizer.param_groups[0]["params"]
        return optimizer.step(Counted(lambda: hinge(w) + 5 * NORMS[name][0](w.view(4, 3))))

    steady = UFGM([parameter(np.zeros(12))])
    hopping = copy.deepcopy(steady)
    for _ in range(8):
        assert step(steady) == step(hopping)
        file = io.BytesIO()
        torch.save(hopping.state_dict(), file)
        hopping = UFGM([parameter(hopping.param_groups[0]["params"][0].detach())])
        hopping.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert step(steady) == step(hopping) and hopping.explain() == steady.explain()


PENALTIES = {
    "one by one": lambda params: sum(p.abs().sum() + p.square().sum() for p in params),
    "joined": lambda params: torch.cat(params).abs().sum(),
    "norms": lambda params: sum(p.norm() for p in params),
}


def python_calls_of_a_first_step(penalty, tensors):
    params = [parameter(np.ones(2)) for _ in range(tensors)]
    closure = Counted(lambda: (torch.cat(params).cumsum(0) - 1).relu().sum() + penalty(params))
    optimizer = UFGM(params, memory=4)
    with cProfile.Profile() as profile:
        optimizer.step(closure)
    assert f"on parameter {tensors - 1}" in optimizer.explain()
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("name", PENALTIES)
def test_reading_grows_in_proportion_to_the_tensors(name):
    few, many = (python_calls_of_a_first_step(PENALTIES[name], count) for count in (8, 32))
    assert many < 4.2 * few
