"""Closures that one call would misread. Whatever is recognised in them, no bound may be false."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from reading.problem import RESIDUALS, C, T, V, X, assert_truthful, run, squares
from torch_ufgm import UFGM

from support.problems import Counted, parameter, solve


def huber(w, is_small, level):
    return torch.where(is_small, w * w / (2 * level), w.abs() - level / 2).sum()


def huber_by_branches(w, level):
    return sum(u * u / (2 * level) if abs(u.item()) < level else u.abs() - level / 2 for u in w)


def huber_by_weights(w, level):
    """Half of the value is left out of the gradient, as in iteratively reweighted least squares."""
    weights = 1 / w.detach().abs().clamp(min=level)
    return (weights * w * w + 1 / weights - level).sum() / 2


def in_numpy(w):
    return w.detach().numpy()


def _huber(level):
    return cp.sum(cp.huber(V, level)) / (2 * level)


def _outside(level):
    return cp.pos(cp.abs(V) - level)


# Each is convex and has true subgradients. Both functions take the level at which it switches.
DECOYS = {
    "huber by NumPy": (lambda w, t: huber(w, torch.tensor(abs(in_numpy(w)) < t), t), _huber),
    "huber by branches": (huber_by_branches, _huber),
    "huber by weights": (huber_by_weights, _huber),
    "tube by NumPy": (
        lambda w, t: (w[abs(in_numpy(w)) > t].abs() - t).sum(),
        lambda t: cp.sum(_outside(t)),
    ),
    "one side by NumPy": (
        lambda w, t: (w - t)[in_numpy(w) > t].abs().sum(),
        lambda t: cp.sum(cp.pos(V - t)),
    ),
    "projection by NumPy": (
        lambda w, t: (w - torch.tensor(in_numpy(w).clip(-t, t))).square().sum(),
        lambda t: cp.sum_squares(_outside(t)),
    ),
    "projection on a far box": (
        lambda w, t: (w - w.detach().clamp(t, 2 * t)).square().sum(),
        lambda t: cp.sum_squares(cp.pos(cp.abs(V - 1.5 * t) - t / 2)),
    ),
    "ball by item": (
        lambda w, t: w.norm() - t if w.norm().item() > t else 0 * w.sum(),
        lambda t: cp.pos(cp.norm(V) - t),
    ),
    "steeper L1 by item": (
        lambda w, t: 3 * w.abs().sum() - 2 * t if w.abs().sum().item() > t else w.abs().sum(),
        lambda t: cp.maximum(3 * cp.norm1(V) - 2 * t, cp.norm1(V)),
    ),
    "a ridge that ends": (
        lambda w, t: w @ w / (2 * t) if w.norm().item() < t else w.norm() - t / 2,
        lambda t: cp.huber(cp.norm(V), t) / (2 * t),
    ),
}


# The solution's entries are about ``size``. The test points are about 1 and 50.
@pytest.mark.parametrize(
    ("level", "size", "start"), [(1e-3, 1, 1.0), (0.3, 1, 0.0), (5.0, 1, 0.0), (300.0, 1000, 0.0)]
)
@pytest.mark.parametrize("name", DECOYS)
def test_a_switch_that_autograd_does_not_show(name, level, size, start):
    term, formula = DECOYS[name]
    optimum = solve(cp.sum_squares(X.numpy() @ V - size * T.numpy()) / size + 9 * formula(level))

    def loss(w):
        return (X @ w - size * T).square().sum() / size + 9 * term(w, level)

    result = run(loss, start, 100, rtol=1e-6)
    assert_truthful(result.status, optimum)
    assert result.status.objective == pytest.approx(loss(result.w).item())


def test_a_projection_that_is_overwritten_in_place():
    result = run(lambda w: squares(w) + w.detach().clamp(-9, 9).sub_(w).square().sum())
    assert "a constant of sub" in result.text and "a ridge of" not in result.text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_l1_loss_keeps_the_weight_that_torch_hides_from_a_mode(seed, reduction):
    weight = np.random.default_rng(seed).uniform(0, 2, size=60)
    scale = weight.sum() if reduction == "sum" else 1

    def loss(w):
        fit = F.l1_loss(X @ w, T, reduction=reduction, weight=torch.tensor(weight))
        return fit / scale + 0.01 * w @ w

    result = run(loss)
    assert result.status.outcome == "certified"
    best = solve(weight @ cp.abs(RESIDUALS) / weight.sum() + 0.01 * cp.sum_squares(V))
    assert_truthful(result.status, best)


@pytest.mark.parametrize("how", ["in place", "a hook on the loss", "a hook on the parameter"])
def test_a_sum_that_is_averaged_after_it_is_differentiated(how):
    w = parameter(np.zeros(12))
    if how == "a hook on the parameter":
        w.register_hook(lambda gradient: gradient / 60)

    def closure():
        loss = squares(w) + 10 * w.abs().sum()
        if how == "a hook on the loss":
            loss.register_hook(lambda gradient: gradient / 60)
        loss.backward()
        if how == "in place":
            w.grad /= 60
        loss /= 60
        return loss

    status = UFGM([w], eps=1e-4).minimize(closure)
    optimum = solve(cp.sum_squares(RESIDUALS) + 10 * cp.norm1(V)) / 60
    assert_truthful(status, optimum)
    assert status.objective == pytest.approx(optimum, abs=1e-4)


def test_entries_whose_gradient_is_masked_stay_put():
    u = parameter([1, *[0] * 18, 2])

    def closure():
        loss = u.diff().square().sum() + 0.01 * u.square().sum()
        loss.backward()
        u.grad[0] = u.grad[-1] = 0
        return loss

    optimizer = UFGM([u])
    for _ in range(60):
        optimizer.step(closure)
    assert u[0].item() == pytest.approx(1, abs=1e-9)
    assert "the gradient left in the parameters" in optimizer.explain()


@pytest.mark.filterwarnings("ignore:The closure's function has changed")
def test_a_weight_that_is_lowered_twice_between_steps():
    w = parameter(np.zeros(12))
    optimizer = UFGM([w])
    for lam in (100, 10, 0.01):
        closure = Counted(lambda lam=lam: (X @ w - T).abs().mean() + lam * w.abs().sum())
        for _ in range(200):
            optimizer.step(closure)
            if optimizer.status.outcome != "running":
                break
    assert_truthful(optimizer.status, solve(cp.norm1(RESIDUALS) / 60 + 0.01 * cp.norm1(V)))


@pytest.mark.parametrize(
    "term",
    [
        lambda w: 3 * w.abs().sum() - (2 * w).relu().sum() + w.sum(),
        lambda w: 3 * w.abs().sum() - w.detach().sign() @ w,
    ],
)
def test_an_l1_term_that_the_rest_takes_back_in_part(term):
    result = run(lambda w: squares(w) + 5 * term(w), max_evals=150)
    assert "weight 15" not in result.text
    assert_truthful(result.status, solve(cp.sum_squares(RESIDUALS) + 10 * cp.norm1(V)))


def test_a_ridge_that_the_rest_takes_back_in_part():
    Q = torch.diag(C)
    result = run(lambda w: (X @ w - T).abs().sum() + 2.1 * w @ w - w @ Q @ w)
    assert "a ridge stays" in result.text.replace(" on parameter 0", "")
    assert_truthful(result.status, solve(cp.norm1(RESIDUALS) + (2.1 - C.numpy()) @ cp.square(V)))
