"""The exact modes against a transcription, and Theorem 4.1 in every mode."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, prox
from torch_ufgm.method.steps.paper import line_search

from method.steps import transcription as paper
from support.problems import Counted, parameter, solve

rng = np.random.default_rng(1)
A, B = rng.normal(size=(2, 12, 6))
c, d = rng.normal(size=(2, 12))


def oracle(x):
    return (A @ x - c) @ (A @ x - c) / 2 + abs(B @ x - d).sum(), (A @ x - c) @ A + np.sign(
        B @ x - d
    ) @ B


def closure_for(*parts):
    A_, B_, c_, d_ = (torch.tensor(a, device=parts[0].device) for a in (A, B, c, d))

    def loss():
        x = torch.cat(parts)
        return (A_ @ x - c_).square().sum() / 2 + (B_ @ x - d_).abs().sum()

    return Counted(loss)


class Case:
    def __init__(self, l1=0.0, l2=0.0, bound=np.inf):
        self.l1, self.l2, self.bound = l1, l2, bound
        self.hooks = {
            "prox": prox.L1(l1) if l1 else prox.Ridge(l2) if l2 else None,
            "projection": prox.Box(-bound, bound) if bound < np.inf else None,
        }

    def psi(self, x):
        return self.l1 * abs(x).sum() + self.l2 / 2 * x @ x

    def argmin(self, center, g, a):
        z = center - g
        x = np.sign(z) * np.maximum(abs(z) - a * self.l1, 0) / (1 + a * self.l2)
        return np.clip(x, -self.bound, self.bound)

    def optimum(self):
        x = cp.Variable(6)
        F = cp.sum_squares(A @ x - c) / 2 + cp.norm1(B @ x - d)
        psi = self.l1 * cp.norm1(x) + self.l2 / 2 * cp.sum_squares(x)
        return solve(F + psi, [cp.abs(x) <= min(self.bound, 100)])


CASES = {
    "plain": Case(),
    "ridge": Case(l2=2.0),
    "l1": Case(l1=1.5),
    "box": Case(bound=0.2),
    "l1 and box": Case(l1=1.5, bound=0.2),
    "ridge and box": Case(l2=2.0, bound=0.2),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_follows(reference, optimizer, parts, steps):
    closure = closure_for(*parts)
    for _, (y, _L) in zip(range(steps), reference, strict=False):
        loss = optimizer.step(closure)
        np.testing.assert_allclose(torch.cat(parts).detach().cpu(), y, atol=1e-10)
        assert loss.item() == pytest.approx(oracle(y)[0])
        assert not loss.requires_grad
    return _L


@every_case
def test_algorithm_1(case, device):
    parts = [parameter(np.full(n, 0.1), device=device) for n in (2, 4)]
    groups = [{"params": [part], **case.hooks} for part in parts]
    optimizer = UFGM(groups, eps=1e-2, memory=0, restart=False, L0=1)
    reference = paper.algorithm_1(oracle, case.argmin, np.full(6, 0.1), 1e-2, 1.0)
    assert assert_follows(reference, optimizer, parts, 150) == optimizer.status.L
    assert optimizer.status.restarts == 0


@every_case
def test_algorithm_2(case, device):
    x, p = parameter(np.full(6, 0.1), device=device), case.optimum()
    optimizer = UFGM([x], eps=1e-12, memory=0, optimal_value=p, L0=1, **case.hooks)
    reference = paper.algorithm_2(oracle, case.argmin, case.psi, np.full(6, 0.1), p, 1.0)
    assert_follows(reference, optimizer, [x], 60)
    assert optimizer.status.restarts >= 4


def test_algorithm_1_in_a_diagonal_metric():
    weights, case = np.linspace(0.2, 5, 6), CASES["l1"]
    x = parameter(np.zeros(6))
    group = {"params": [x], "geometry": prox.Diagonal(weights), **case.hooks}
    reference = paper.algorithm_1(
        oracle,
        lambda center, g, a: case.argmin(center, g / weights, a / weights),
        np.zeros(6),
        1e-2,
        1.0,
        norm=lambda v: np.sqrt(weights @ v**2),
    )
    assert_follows(reference, UFGM([group], 1e-2, memory=0, restart=False, L0=1), [x], 80)


def test_algorithm_1_with_entropy():
    def argmin(center, g, a):
        x = center * np.exp(g.min() - g)
        return x / x.sum()

    x = parameter(np.full(6, 1 / 6))
    group = {"params": [x], "projection": prox.Simplex(), "geometry": prox.Entropy()}
    reference = paper.algorithm_1(
        oracle, argmin, np.full(6, 1 / 6), 1e-2, 1.0, lambda v: abs(v).sum()
    )
    assert_follows(reference, UFGM([group], 1e-2, memory=0, restart=False, L0=1), [x], 60)


@every_case
@pytest.mark.parametrize("memory", [0, 3, "auto"])
@pytest.mark.parametrize("restart", [False, True])
def test_invariant_of_theorem_4_1(case, memory, restart, monkeypatch):
    steps, attempt = [], line_search.attempt

    def recording(problem, epoch):
        if (following := attempt(problem, epoch)).steps > epoch.steps:
            steps.append(following)
        return following

    monkeypatch.setattr(line_search, "attempt", recording)
    x = parameter(np.zeros(6))
    optimizer = UFGM([x], eps=1e-4, memory=memory, restart=restart, **case.hooks)
    for _ in range(40):
        optimizer.step(closure_for(x))
    assert len(steps) >= (20 if memory and restart else 40)  # the rest are quasi-Newton steps
    for epoch in steps:
        origin, y, slope = (t.numpy() for t in (epoch.origin, epoch.y.x, epoch.model.slope))
        v = case.argmin(origin, epoch.A * slope, epoch.A)
        least = (
            (v - origin) @ (v - origin) / 2 / epoch.A + epoch.model.offset + slope @ v + case.psi(v)
        )
        assert oracle(y)[0] + case.psi(y) - epoch.eps / 2 <= least + 1e-10
        for z in (v, y, *rng.normal(size=(3, 6))):  # the model is below F
            assert epoch.model.offset + slope @ z <= oracle(z)[0] + 1e-10


def test_algorithm_1_wastes_no_call():
    x = parameter(np.zeros(6))
    optimizer, closure = UFGM([x], memory=0, restart=False, L0=1e4), closure_for(x)
    for _ in range(5):
        optimizer.step(closure)
    assert optimizer.status.backtracks == 0
    assert closure.calls == optimizer.status.evaluations == 10
