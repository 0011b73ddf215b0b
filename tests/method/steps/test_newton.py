"""Small, badly conditioned problems: the learnt model, and the proof with no penalty."""

import copy
import math
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, TensorBoardMonitor, constraints, losses, nonsmooth, prox
from torch_ufgm.method.kinks import Interval
from torch_ufgm.method.oracle.point import Cut, Point
from torch_ufgm.method.steps.newton.merit import compare
from torch_ufgm.method.steps.newton.model import Piece
from torch_ufgm.method.steps.newton.samples import TermSample

from support.logs import read
from support.operators import CASES, SHAPE
from support.problems import Counted, parameter, said_by, solve

N = 60
SEEN = np.sin(np.arange(N) / 9) + 0.2 * np.random.default_rng(0).normal(size=N)
# Of the second differences: in torch; and in cvxpy, with its constraints. Those are scaled up, as
# their multipliers are in the thousands and would magnify the reference's own misses.
SHAPES = {
    "abs": (lambda d: 30 * nonsmooth.abs(d).sum(), lambda d: (30 * cp.norm1(d), [])),
    "max": (lambda d: 300 * nonsmooth.max(d), lambda d: (300 * cp.max(d), [])),
    "norms": (
        lambda d: 30 * nonsmooth.norm(d.view(-1, 2), 1).sum(),
        lambda d: (30 * cp.sum(cp.norm(cp.reshape(d, (-1, 2), order="C"), axis=1)), []),
    ),
    "tube": (
        lambda d: 30 * losses.epsilon_insensitive(d, 0 * d, 1e-3, reduction="sum"),
        lambda d: (30 * cp.sum(cp.pos(cp.abs(d) - 1e-3)), []),
    ),
    "concave": (lambda d: constraints.at_most(d, 0), lambda d: (0, [1e3 * d <= 0])),
    "smooth": (lambda d: 1e5 * d.square().sum(), lambda d: (1e5 * cp.sum_squares(d), [])),
}


@cache
def optimum(name):
    x = cp.Variable(N)
    term, limits = SHAPES[name][1](cp.diff(x, 2))
    return solve(cp.sum(cp.exp(x)) - np.exp(SEEN) @ x + term, limits)


class Curve:
    def __init__(self, name="abs", dtype=torch.float64, **options):
        self.name, self.x = name, parameter(np.zeros(N), dtype)
        self.optimizer, self.seen = UFGM([self.x], **options), self.x.new_tensor(np.exp(SEEN))

    def loss(self):
        return self.x.exp().sum() - self.seen @ self.x + SHAPES[self.name][0](self.x.diff(n=2))


@pytest.mark.parametrize("name", SHAPES)
def test_a_shaped_curve_is_certified(name):
    curve = Curve(name)
    status = curve.optimizer.minimize(Counted(curve.loss), 3 * N + 400)
    assert status.outcome == "certified" and "convex" in str(status)
    assert status.lower_bound - 1e-7 <= optimum(name) <= status.objective + 2e-6


@pytest.mark.parametrize("name", ["abs", "concave"])
def test_float32(name):
    curve = Curve(name, torch.float32, eps=1e-2, max_violation=1e-5)
    status, _ = said_by(curve.optimizer, curve.loss, 3 * N + 600)
    assert status.lower_bound <= optimum(name) == pytest.approx(status.objective, abs=1e-2)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_hook_is_served_and_never_left(case):
    rng, v = np.random.default_rng(1), cp.Variable(SHAPE)
    A = (
        np.linalg.qr(rng.normal(size=(40, 16)))[0]
        * np.logspace(2, -1, 16)
        @ rng.normal(size=(16, 16))
    )
    b, (penalty, limits) = 30 * rng.normal(size=40), case.model(v)
    best = solve(cp.norm1(A @ cp.vec(v, order="C") - b) + penalty, limits)
    x, A, b = parameter(np.zeros(SHAPE)), torch.tensor(A), torch.tensor(b)

    def loss():
        assert case.op(x.detach()).isfinite()
        return nonsmooth.abs(A @ x.flatten() - b).sum()

    status, _ = said_by(UFGM([x], rtol=1e-6, prox=case.op), loss, 600)
    assert status.lower_bound - 1e-6 * best <= best == pytest.approx(status.objective, rel=2e-6)


def leaders(tmp_path, optimizer, loss):
    with TensorBoardMonitor(optimizer, tmp_path):
        said_by(optimizer, loss, 400)
    return {tag for tag in read(tmp_path) if tag.startswith("leader/")}


def test_a_brisk_run_and_a_small_memory_are_left_alone(tmp_path):
    slow, small, x = Curve(), Curve(memory=32), parameter(np.zeros(N))
    assert "leader/newton" in leaders(tmp_path / "slow", slow.optimizer, slow.loss)
    assert "leader/newton" not in leaders(tmp_path / "small", small.optimizer, small.loss)
    brisk = UFGM([x], prox=prox.Ridge(1.0)), lambda: x.exp().sum() - slow.seen @ x
    assert "leader/newton" not in leaders(tmp_path / "brisk", *brisk)


@pytest.mark.parametrize("name", ["abs", "concave"])
def test_it_resumes_bit_for_bit_from_any_step(name):
    plain, hopping = Curve(name), Curve(name)
    while plain.optimizer.status.outcome == "running":
        hopping = copy.deepcopy(hopping)
        for curve in (plain, hopping):
            curve.optimizer.step(Counted(curve.loss))
        assert torch.equal(hopping.x, plain.x)
    assert hopping.optimizer.status == plain.optimizer.status


def test_budgets_and_interrupts_lose_no_probe():
    curve, calls = Curve(), []

    def loss():
        calls.append(None)
        if len(calls) % 23 == 0 and len(calls) < 200:
            raise KeyboardInterrupt
        return curve.loss()

    while curve.optimizer.status.objective > optimum("abs") + 1e-6 or not calls:
        before = len(calls)
        with suppress(KeyboardInterrupt):
            said_by(curve.optimizer, loss, 20)
        assert len(calls) - before <= 20 and len(calls) < 500


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decades", [1, 3, 5, 7, 9])
def test_nearly_collinear_features_give_no_false_bound(decades, dtype):
    rng = np.random.default_rng(decades)
    U, V = (np.linalg.qr(rng.normal(size=(rows, 10)))[0] for rows in (40, 10))
    X, y = (
        torch.tensor(a, dtype=dtype)
        for a in (U * np.logspace(0, -decades, 10) @ V, rng.normal(size=40))
    )
    best = (
        (X.double() @ torch.linalg.lstsq(X.double(), y.double(), rcond=0).solution - y)
        .square()
        .sum()
    )
    w = parameter(np.zeros(10), dtype)
    status, _ = said_by(UFGM([w], rtol=1e-4), lambda: (X @ w - y).square().sum(), 600)
    assert status.lower_bound <= best + 1e-6
    assert decades > 1 or status.outcome == "certified"


def test_a_curve_fit_is_not_certified_at_a_local_minimum():
    t, frequency = torch.linspace(0, 6, 50).double(), parameter([1.0])
    status, said = said_by(
        UFGM([frequency]), lambda: ((frequency * t).sin() - (4 * t).sin()).square().sum()
    )
    assert status.outcome != "certified" and "probably met" not in str(status)
    assert "not convex" in status.reason and not status.success and not said


def test_a_flat_direction_does_not_carry_the_model_away():
    """Goffin's function is 0 along a whole line, on which the probes' rounding makes a slope."""
    x = parameter(np.arange(1, 51) - 25.5)
    status = UFGM([x]).minimize(Counted(lambda: 50 * x.max() - x.sum()), 600)
    assert status.objective <= 1e-6


@pytest.mark.parametrize("boxed", [False, True])
def test_the_cut_from_a_far_trial_does_not_pin_the_run(boxed):
    """Kinks with no name give a Hessian of zero, and so a trial that is 1e26 away."""
    torch.manual_seed(207)
    X = torch.randn(40, 6, dtype=torch.float64)
    y = X @ torch.randn(6, dtype=X.dtype) + 0.5 * torch.randn(40, dtype=X.dtype)
    w = parameter(3 * torch.randn(6, dtype=X.dtype))

    def loss():
        r = X @ w - y
        return torch.where(r > 0, 0.25 * r, -0.75 * r).mean()

    hook = prox.Box(-1e30, 1e30) if boxed else None
    status, _ = said_by(UFGM([w], prox=hook, smoothing=False), loss, max_evals=500)
    r = X.numpy() @ cp.Variable(6) - y.numpy()
    assert status.objective <= solve(cp.sum(cp.maximum(0.25 * r, -0.75 * r)) / 40) + 1e-6


def test_the_prediction_for_a_failed_trial_includes_the_kinks():
    # |x| at x = 2, with its multiplier at 1. The move to x = -1 crosses the kink, and gains 1.
    def vector(value):
        return torch.tensor([value], dtype=torch.float64)

    def sample(x, F, pieces):
        point = Point(vector(x), F, 0.0, Cut(0.0, vector(1.0), 0.0))
        return TermSample(point, vector(x), vector(1.0), vector(1.0), pieces)

    base = sample(2.0, 2.0, [Piece(Interval(-1.0, 1.0), slice(0, 1), torch.Size([1]), None)])
    model = SimpleNamespace(
        x=base.point.x,
        gradient=vector(1.0),
        H=vector([0.0]),
        A=vector([1.0]),
        space=SimpleNamespace(value=lambda x: 0.0),
    )
    solution = SimpleNamespace(alpha=vector(-1.0), metric=vector(1.0))
    comparison = compare(model, solution, base, sample(-1.0, math.inf, pieces=[]))
    assert comparison.gain is None
    assert comparison.predicted == 1
