"""Kinks that are written with a comparison are recognised, and their certificates are true."""

from functools import cache

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from reading.problem import (
    HINGE,
    RESIDUALS,
    SCORES,
    T,
    V,
    X,
    Y,
    assert_certified,
    explained,
    recognised,
    run,
)

from support.problems import solve


def assigned(r, mask, value):
    r[mask] = value
    return r


def scaled_where_negative(r):
    r = 0.3 * r
    r[r < 0] *= -7 / 3
    return r


def filled_in_two_parts(r):
    out = torch.zeros_like(r)
    above = r > 0
    out[above] = 0.3 * r[above]
    out[~above] = -0.7 * r[~above]
    return out


def multiplied_in_place(m):
    m *= m > 0
    return m


# Of the shortfall m = 1 − y · score.
HINGES = {
    "where": lambda m: torch.where(m > 0, m, torch.zeros_like(m)),
    "where, reversed": lambda m: torch.where(m <= 0, 0.0, m),
    "where, keywords": lambda m: torch.where(condition=m.gt(other=0), input=m, other=0 * T),
    "where, method": lambda m: m.where(m >= 0, 0),
    "where, method with keywords": lambda m: m.where(condition=m >= 0, other=0.0),
    "where, zero times m": lambda m: torch.where(0 < m, m, 0 * m),  # noqa: SIM300
    "where, on the margin": lambda m: torch.where(1 - m < 1, m, torch.tensor(0.0)),
    "where, detached": lambda m: torch.where(m.detach() > 0, m, 0),
    "where, data": lambda m: torch.where(m.data > 0, m, 0),
    "where, not": lambda m: torch.where(~(m < 0), m, 0),
    "where, minimum": lambda m: -torch.where(m > 0, -m, 0),
    "product": lambda m: m * (m > 0).float(),
    "product, bool": lambda m: (m > 0) * m,
    "product, to": lambda m: torch.mul(m, torch.ge(m, 0).to(dtype=m.dtype)),
    "product, keywords": lambda m: torch.mul(input=m, other=(m > 0).type_as(m)),
    "product, complement": lambda m: (1 - (m < 0).double()) * m,
    "product, in place": multiplied_in_place,
    "product, mul_": lambda m: m.mul_(m > 0),
    "product, multiply": lambda m: torch.multiply(m, m > 0),
    "product, where of numbers": lambda m: m * torch.where(m > 0, 1.0, 0.0),
    "assignment": lambda m: assigned(m, m < 0, 0),
    "assignment, tensor": lambda m: assigned(m, m <= 0, torch.tensor(0.0).double()),
    "assignment, clone": lambda m: assigned(m.clone(), m < 0, 0.0),
    "assignment, view": lambda m: assigned(m.view(6, 10), m.view(6, 10) < 0, 0),
    "selection": lambda m: m[m > 0],
    "selection, masked_select": lambda m: torch.masked_select(m, m > 0),
    "selection, shifted": lambda m: 1 - (1 - m)[m > 0],
    "masked_fill": lambda m: m.masked_fill(m < 0, 0),
    "masked_fill, keywords": lambda m: m.masked_fill(mask=m < 0, value=0.0),
    "masked_fill_": lambda m: m.masked_fill_(m.lt(0), 0),
    "threshold": lambda m: F.threshold(m, 0, 0),
    "threshold, module in place": lambda m: nn.Threshold(0.0, 0.0, inplace=True)(m),
    "threshold_": lambda m: F.threshold_(m + 2, 2.0, 2.0) - 2,
    "clamp, keywords": lambda m: torch.clamp(input=m, min=0, max=None),
    "clamp_, on a view": lambda m: m.view(6, 10).T.clamp_(min=0),
    "relu_, keyword": lambda m: torch.relu_(input=m),
    "relu, keyword": lambda m: torch.relu(input=m),
}
# Of the residual r.
PINBALLS = {
    "where": lambda r: torch.where(r >= 0, 0.3 * r, -0.7 * r),
    "indicator": lambda r: r * (0.3 - (r < 0).double()),
    "two products": lambda r: 0.3 * r * (r > 0) - 0.7 * r * (r <= 0),
    "masks first": lambda r: 0.3 * (r > 0).double() * r - 0.7 * (r < 0).double() * r,
    "where of weights": lambda r: torch.where(r > 0, *torch.tensor([0.3, -0.7], dtype=r.dtype)) * r,
    "two selections": lambda r: 0.3 * r[r > 0].sum() - 0.7 * r[r < 0].sum(),
    "scaled in place": scaled_where_negative,
    "two assignments": filled_in_two_parts,
}
TUBES = {
    "where": lambda r: torch.where(r.abs() > 0.25, r.abs() - 0.25, 0),
    "product": lambda r: (r.abs() - 0.25) * (r.abs() > 0.25),
    "assignment": lambda r: assigned(r.abs() - 0.25, r.abs() < 0.25, 0),
    "two sides": lambda r: (r - 0.25)[r > 0.25].sum() + (-r[r < -0.25] - 0.25).sum(),
    "threshold": lambda r: F.threshold(r.abs(), 0.25, 0.25) - 0.25,
}
FORMULAS = {
    "hinge": HINGE,
    "pinball": cp.sum(cp.maximum(0.3 * RESIDUALS, -0.7 * RESIDUALS)),
    "tube": cp.sum(cp.pos(cp.abs(RESIDUALS) - 0.25)),
    "squared hinge": cp.sum_squares(cp.pos(1 - cp.multiply(Y.numpy(), SCORES))),
    "negative part": cp.sum_squares(RESIDUALS) + 9 * cp.sum(cp.neg(V)),
}


@cache
def optimum(name):
    return solve(FORMULAS[name] + cp.sum_squares(V))


def check(loss, name):
    result = run(lambda w: loss(w) + w @ w)
    assert "kink" in recognised(result.text) and "a ridge" in recognised(result.text), result.text
    assert_certified(result, optimum(name))


@pytest.mark.parametrize("name", HINGES)
def test_a_hinge(name):
    check(lambda w: HINGES[name](1 - Y * (X @ w)).sum(), "hinge")


@pytest.mark.parametrize("name", PINBALLS)
def test_a_pinball_loss(name):
    check(lambda w: PINBALLS[name](X @ w - T).sum(), "pinball")


@pytest.mark.parametrize("name", TUBES)
def test_an_epsilon_insensitive_loss(name):
    check(lambda w: TUBES[name](X @ w - T).sum(), "tube")


@pytest.mark.parametrize(
    "negative_part",
    [lambda w: -w[w < 0].sum(), lambda w: -torch.where(w < 0, w, 0).sum()],
)
def test_a_start_at_which_both_branches_are_equal(negative_part):
    check(lambda w: (X @ w - T).square().sum() + 9 * negative_part(w), "negative part")


@pytest.mark.parametrize(
    "squared",
    [
        lambda m: m[m > 0].square(),
        lambda m: (m * (m > 0)) ** 2,
        lambda m: torch.where(m > 0, m * m, 0),
    ],
)
def test_a_squared_hinge(squared):
    result = run(lambda w: squared(1 - Y * (X @ w)).sum() + w @ w)
    assert "kink" not in recognised(result.text), result.text
    assert_certified(result, optimum("squared hinge"))


def test_a_metric_that_looks_like_the_kink_keeps_its_values():
    def loss(w):
        m = 1 - Y * (X @ w)
        assert torch.where(m > 0, m, 7.0).min() > 0
        return torch.where(m > 0, m, 0.0).sum()

    check(loss, "hinge")


LABELS = T.argsort().argsort() // 20
ROWS = torch.arange(60)
OWN = F.one_hot(LABELS).bool()


@pytest.mark.parametrize(
    "others",
    [
        lambda m: assigned(m.clamp(min=0), (ROWS, LABELS), 0),
        lambda m: assigned(m, (range(60), LABELS.tolist()), 0).relu(),
        lambda m: assigned(assigned(m, m < 0, 0), OWN, 0),
        lambda m: m.relu().masked_fill(OWN, 0),
        lambda m: m.clamp(0).scatter_(1, LABELS[:, None], 0),
        lambda m: m[~OWN].relu(),
        lambda m: m * (m > 0) * ~OWN,
    ],
)
def test_a_multiclass_hinge(others):
    def loss(w):
        scores = X[:, :4] @ w.view(4, 3)
        return others(scores - scores[ROWS, LABELS][:, None] + 1).sum() + w @ w

    scores = X[:, :4].numpy() @ cp.reshape(V, (4, 3), order="C")
    own = cp.sum(cp.multiply(OWN.numpy(), scores), axis=1, keepdims=True)
    result = run(loss)
    assert "1 kink" in result.text, result.text
    assert_certified(result, solve(cp.sum(cp.pos(scores - own + 1)) - 60 + cp.sum_squares(V)))


@pytest.mark.parametrize(
    "jumping",
    [
        lambda m: torch.where(m > 0.01, m, 0),
        lambda m: m * (m > -0.01),
        lambda m: F.threshold(m, 0.01, 0),
        lambda m: m[m > 0].mean(),
        lambda m: m * (m.flip(0) > 0),
        lambda m: assigned(m, m < 0, -1e-3),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_branches_that_do_not_meet_are_no_kink(jumping):
    text = explained(lambda w: jumping(1 - Y * (X @ w)).sum() + w @ w)
    assert text.startswith("Nothing was recognised"), text
