"""Lines that do not affect the loss do not affect the reading, and reading breaks no closure."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from reading.problem import (
    HINGE,
    RESIDUALS,
    T,
    V,
    X,
    Y,
    assert_certified,
    assert_truthful,
    hinge,
    recognised,
    run,
    squares,
)
from torch_ufgm import UFGM, full_batch_closure, prox

from support.problems import Counted, parameter, said_by, solve

OPTIMUM = solve(HINGE + 4 * cp.norm1(V) + cp.sum_squares(V))
ZEROS = (abs(V.value) < 1e-7).tolist()


def svm(w):
    return hinge(w) + 4 * w.abs().sum() + w @ w


def guard(w):
    assert not (X @ w).isnan().any() and w.abs().max() < math.inf


def backward_for_logging(w):
    hinge(w).backward()
    w.grad.norm().item()
    w.grad = None


def backward_for_logging_then_zero(w):
    w.abs().sum().backward()
    w.grad.zero_()


@torch.no_grad()
def validation(w):
    return svm(w).item()


BYSTANDERS = {
    "assert": guard,
    "accuracy": lambda w: ((X @ w > 0) == (Y > 0)).float().mean().item(),
    "numpy": lambda w: np.abs(w.detach().numpy()).max(),
    "format": lambda w: f"{w} {w.norm():.3f} {(X @ w).tolist()}",
    "the same loss": lambda w: svm(w).item(),
    "no_grad": validation,
    "a mask": lambda w: w[w.abs() > 1e-3].abs().mean(),
    "a histogram": lambda w: (w.sort().values.median(), w.topk(3), w.detach().histc()),
    "autograd.grad": lambda w: torch.autograd.grad(svm(w), w)[0].norm(),
    "func.grad": lambda w: torch.func.grad(hinge)(w.detach()),
    "backward": backward_for_logging,
    "backward, then zero_": backward_for_logging_then_zero,
    "another tensor's backward": lambda w: hinge(w.detach().requires_grad_()).backward(),
}


@pytest.mark.parametrize(
    ("name", "every"),
    [*((name, 1) for name in BYSTANDERS), ("the same loss", 10), ("a mask", 10), ("backward", 10)],
)
def test_a_line_beside_the_loss(name, every):
    calls = itertools.count()

    def loss(w):
        if next(calls) % every == 0:
            BYSTANDERS[name](w)
        return svm(w)

    result = run(loss)
    for term in ("1 kink", "an L1 term", "a ridge"):
        assert term in recognised(result.text), result.text
    assert_certified(result, OPTIMUM)
    assert (result.w == 0).tolist() == ZEROS


@pytest.mark.parametrize("shuffle", [False, True])
def test_batches(shuffle):
    w = parameter(np.zeros(12))
    optimizer = UFGM([w])
    order = torch.Generator().manual_seed(0)
    loader = DataLoader(TensorDataset(X, T), 25, shuffle, generator=order)

    def batch_loss(batch):
        return F.mse_loss(batch[0] @ w, batch[1]) + 0.2 * w.abs().sum() + 0.1 * w @ w

    status = optimizer.minimize(full_batch_closure(optimizer, loader, batch_loss))
    assert "L1 term of weight 0.2 " in optimizer.explain()
    assert "ridge of weight 0.2 " in optimizer.explain()
    best = solve(cp.sum_squares(RESIDUALS) / 60 + 0.2 * cp.norm1(V) + 0.1 * cp.sum_squares(V))
    assert status.outcome == "certified" and (w == 0).any()
    assert_truthful(status, best)


@pytest.mark.parametrize("shuffle", [False, True])
def test_kinks_in_batches_are_named_unless_they_are_shuffled(shuffle):
    w = parameter(np.zeros(12))
    optimizer = UFGM([w], eps=1e-3)
    order = torch.Generator().manual_seed(0)
    loader = DataLoader(TensorDataset(X, Y), 25, shuffle, generator=order)

    def batch_loss(batch):
        return (1 - batch[1] * (batch[0] @ w)).relu().mean() + (4 * w.abs().sum() + w @ w) / 60

    status = optimizer.minimize(full_batch_closure(optimizer, loader, batch_loss))
    assert ("Turn shuffling off" if shuffle else "3 kinks") in optimizer.explain()
    assert_truthful(status, OPTIMUM / 60)


@pytest.mark.parametrize(
    "term",
    [
        lambda W: torch.linalg.norm(W, axis=1).sum(),
        lambda W: W.amax(np.int64(1)).sum(),
        lambda W: W.to_sparse().abs().sum(),
        lambda W: W.to_sparse_csr().abs().values().sum(),
        lambda W: torch.nested.as_nested_tensor(list(W), layout=torch.jagged).abs().values().sum(),
        lambda W: torch.maximum(W, torch.zeros(2, dtype=torch.bool)).sum(),
        lambda W: W[:0].abs().sum() + W[:0].relu().sum() + W[:0].norm(),
    ],
    ids=["axis", "numpy dim", "coo", "csr", "nested", "bool", "empty"],
)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_reading_accepts_what_torch_accepts(term):
    def loss(w):
        return squares(w) / 60 + 0.1 * term(w.view(6, 2))

    assert run(loss, 0.01, eps=1e-3, weight_decay=0.1).status.outcome == "certified"


@pytest.mark.filterwarnings("ignore:.*jit")
def test_a_closure_may_trace_at_its_first_call():
    traced = []

    def loss(w):
        if not traced:
            traced.append(torch.jit.trace(hinge, w))
        return traced[0](w)

    assert run(loss, eps=1e-3, weight_decay=1.0).status.outcome == "certified"


def test_a_compiled_loss_is_not_compiled_again():
    w = parameter(np.zeros(12))
    loss = torch.compile(lambda: squares(w), backend="eager")
    loss()
    with torch.compiler.set_stance("fail_on_recompile"):
        assert UFGM([w], weight_decay=0.1).minimize(Counted(loss)).outcome == "certified"


@pytest.mark.parametrize("failure", ["raises", "nan", "inf"])
def test_a_closure_that_fails_far_away_loses_only_those_points(failure):
    def loss(w):
        if w.abs().max() < 5:
            return svm(w)
        if failure == "raises":
            raise RuntimeError("the weights have blown up")
        return svm(w) * float(failure)

    result = run(loss)
    assert "an L1 term" in recognised(result.text)
    assert_certified(result, OPTIMUM)


def test_the_test_points_are_feasible():
    def loss(w):
        assert 0 <= w.min() <= w.max() <= 0.5
        seen.append(w.max().item())
        return svm(w)

    seen = []
    w = parameter(np.zeros(12))
    optimizer = UFGM([w], projection=prox.Box(0.0, 0.5))
    closure = Counted(lambda: loss(w))
    assert optimizer.minimize(closure).evaluations == len(seen)
    assert "an L1 term" in recognised(optimizer.explain())


@pytest.mark.parametrize("budget", range(1, 12))
def test_a_tiny_budget_is_kept_and_the_run_goes_on(budget):
    w = parameter(np.zeros(12))
    optimizer = UFGM([w])
    status, _ = said_by(optimizer, lambda: svm(w), budget)
    assert status.evaluations <= budget and status.objective == pytest.approx(svm(w).item())
    assert_truthful(status, OPTIMUM)
    status, _ = said_by(optimizer, lambda: svm(w))
    assert status.outcome == "certified" and (w == 0).tolist() == ZEROS
