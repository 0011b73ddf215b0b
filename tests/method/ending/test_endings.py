"""Every ending is true: what a run says of itself, on problems that tempt it to say otherwise."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as nnf

from torch_ufgm import UFGM, UFGMWarning, nonsmooth, prox, theory
from torch_ufgm.method.lead import TAKES_OVER
from torch_ufgm.method.steps.base import StepResult

from support.problems import SVM, Counted, parameter, said_by, solve, svm_optimum


def daily_returns():
    torch.manual_seed(0)
    return torch.randn(500, 3) @ torch.randn(3, 30) * 0.003 + torch.randn(500, 30) * 0.01 + 0.0005


def test_one_huge_trial_does_not_freeze_the_run():
    torch.manual_seed(0)
    X = torch.randn(100, 4).double()
    y = torch.poisson((X @ torch.randn(4).double() / 3 + 1).exp())
    w = torch.zeros(4).double().requires_grad_()
    status, _ = said_by(
        UFGM([w], prox=prox.L1(1e3)), lambda: nnf.poisson_nll_loss(1e3 * X @ w, y, reduction="sum")
    )
    assert status.objective == pytest.approx(-43.369447, abs=1e-5)


def test_a_solved_problem_gets_no_warning():
    torch.manual_seed(0)
    X = torch.randn(300, 5) * 5
    y, model = torch.poisson((X[:, 0] * 0.2).exp()), torch.nn.Linear(5, 1)
    status, said = said_by(
        UFGM(model.parameters()), lambda: nnf.poisson_nll_loss(model(X)[:, 0], y)
    )
    assert status.objective < 0.06133 and not said


@pytest.mark.parametrize("dtype, scale", [(torch.float32, 1), (torch.float64, 1e5)])
def test_terms_that_cancel_give_no_false_certificate(dtype, scale):
    for seed in range(10):
        torch.manual_seed(seed)
        X = torch.randn(200, 5).to(dtype)
        y = scale * (X @ torch.randn(5).to(dtype) + 0.01 * torch.randn(200))
        Q, b, c = X.T @ X, X.T @ y, y @ y
        w = torch.zeros(5, dtype=dtype, requires_grad=True)
        status, _ = said_by(
            UFGM([w], prox=prox.Ridge(0.01)),
            lambda w=w, Q=Q, b=b, c=c: w @ Q @ w / 2 - b @ w + c / 2,
        )
        H = Q.double() + 0.01 * torch.eye(5).double()
        error = w.detach().double() - torch.linalg.solve(H, b.double())
        assert error @ H @ error / 2 <= status.gap + 1e-9


def test_a_ratio_is_not_certified_short_of_its_optimum():
    """The Sharpe ratio is not convex, but its only stationary point is the optimum."""
    R = daily_returns().double()
    C, mu = R.T.cov(), R.mean(0)
    w = torch.full((30,), 1 / 30, dtype=torch.float64, requires_grad=True)
    status, _ = said_by(
        UFGM([w], projection=prox.Simplex()), lambda: -(w @ mu) / (w @ C @ w).sqrt()
    )
    assert status.objective == pytest.approx(-0.322913, abs=1e-5)


def test_temperature_scaling_does_not_stop_on_a_slope():
    torch.manual_seed(0)
    logits = torch.randn(2000, 10) * 2
    y, logits = torch.distributions.Categorical(logits=logits).sample(), logits * 0.3
    T = torch.full((1,), 1.5, requires_grad=True)
    said_by(UFGM([T]), lambda: nnf.cross_entropy(logits / T, y))
    best = min(np.arange(0.25, 0.35, 2e-4), key=lambda t: nnf.cross_entropy(logits.double() / t, y))
    assert T.item() == pytest.approx(best, abs=1e-3)


def test_a_nonconvex_projection_is_honoured():
    torch.manual_seed(0)
    A, w = torch.randn(10, 10), torch.randn(10, requires_grad=True)
    _, said = said_by(
        UFGM([w], projection=lambda z: z / z.norm()), lambda: (A @ w).square().sum(), 300
    )
    assert w.norm().item() == pytest.approx(1, abs=1e-4) and "convex" in said


def test_the_default_eps_does_not_silently_swamp_a_small_objective():
    C = daily_returns().T.cov()
    w = torch.full((30,), 1 / 30, requires_grad=True)
    status, said = said_by(UFGM([w], projection=prox.Simplex()), lambda: w @ C @ w)
    assert status.objective < 3.29333e-6 * 1.001 or "eps" in said


def test_rtol_given_alone_is_honoured():
    C = daily_returns().T.cov()
    w = torch.full((30,), 1 / 30, requires_grad=True)
    status, _ = said_by(UFGM([w], rtol=1e-4, projection=prox.Simplex()), lambda: w @ C @ w)
    assert status.objective < 3.29333e-6 * 1.0002


def test_clamping_in_the_closure_is_named():
    x, target = torch.full((3,), 0.2, requires_grad=True), torch.tensor([-1.0, 0.5, 2.0])

    def loss():
        x.data.clamp_(0, 1)
        return (x - target).square().sum()

    _, said = said_by(UFGM([x]), loss, 200)
    assert "projection" in said and "clamp" in said


@pytest.mark.parametrize("classes", [2, 40, 100])
@pytest.mark.parametrize("op", [prox.Ridge(1e-2), prox.L1(3e-3)], ids=["ridge", "l1"])
def test_many_intercepts_are_certified(classes, op):
    torch.manual_seed(0)
    y, model = torch.arange(400) % classes, torch.nn.Linear(5, classes).double()
    X = (torch.randn(classes, 5)[y] + 1.5 * torch.randn(400, 5)).double()
    optimizer = UFGM([{"params": [model.weight], "prox": op}, {"params": [model.bias]}], eps=1e-5)
    closure = Counted(lambda: nnf.cross_entropy(model(X), y))
    status = optimizer.minimize(closure, 600)
    assert status.outcome == "certified"
    for _ in range(30):
        optimizer.step(closure)
    assert status.lower_bound <= (closure() + op(model.weight)).item()


@pytest.mark.parametrize("op", [prox.L1(3.0), prox.L2Norm(9.0), prox.NonNegative()], ids=repr)
def test_a_smooth_loss_with_a_norm_or_a_cone_is_certified(op):
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(60, 40)), rng.normal(size=60), cp.Variable(40)
    penalty = {prox.L1: 3 * cp.norm1(x), prox.L2Norm: 9 * cp.norm(x)}.get(type(op), 0)
    optimum = solve(cp.sum_squares(A @ x - b) + penalty, [x >= 0] * op._is_set)
    A, b, x = torch.tensor(A), torch.tensor(b), parameter(np.zeros(40))
    status = UFGM([x], prox=op).minimize(Counted(lambda: (A @ x - b).square().sum()), 150)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-8 <= optimum <= status.objective + 1e-8


def test_a_free_entry_with_a_tiny_feature_is_not_taken_for_level():
    w, b = parameter([1.0], torch.float32), parameter(0.0, torch.float32)
    optimizer = UFGM([{"params": [w], "prox": prox.Ridge(1.0)}, {"params": [b]}], eps=1e-3)
    status, _ = said_by(optimizer, lambda: (w - 1).square().sum() + (1e-9 * b - 1).square())
    assert status.lower_bound <= 1 / 3


@pytest.mark.parametrize("quantum", [1e-4, 1e-2])
def test_coarsely_rounded_values_end_at_the_precision_limit(quantum):
    svm, big = SVM(), quantum * 2**52
    status, said = said_by(svm.optimizer, lambda: svm.loss() + big - big)
    assert status.outcome == "precision_limit"
    assert said == ("" if status.converged else f"UFGM ended precision_limit: {status}")
    assert 0 < (svm.loss() + svm.w.square().sum() / 2).item() - svm_optimum()[0] + 1e-9 < status.gap


def test_a_sparsity_projection_is_honoured():
    def two_largest(z):
        return z * (z.abs() >= z.abs().topk(2).values[-1])

    svm = SVM(None, projection=two_largest)
    _, said = said_by(svm.optimizer, svm.loss)
    assert svm.w.count_nonzero() == 2 and "not convex" in said


def test_a_relative_target_ends_at_an_optimum_of_zero():
    x = parameter([3.0, -1.0])
    status = UFGM([x], rtol=1e-6, prox=prox.Ridge(1.0)).minimize(Counted(lambda: x @ x), 100)
    assert status.objective < 1e-20


def test_the_status_says_whether_the_target_was_probably_met():
    svm = SVM(None, memory=8, smoothing=False)  # too few cuts to prove it
    status = svm.minimize()
    assert "probably met" in str(status) and status.estimated_gap <= 1e-6 < status.gap
    with pytest.warns(UFGMWarning, match="probably not met"):
        status = SVM(None).minimize(20)
    assert status.estimated_gap > (status.objective - svm_optimum(l2=0.0)[0]) / 10


def test_a_warm_restart_finds_nothing_that_the_run_left():
    """Chained CB3: a thousand kinks meet at the optimum, where the restarts' eps can collapse."""
    x = parameter(np.full(1000, 2.0))

    def loss():
        a, b = x[:-1], x[1:]
        terms = a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * (b - a).exp()
        return torch.stack(terms).amax(0).sum()

    status = UFGM([x], rtol=1e-6).minimize(Counted(loss), 2000)
    assert status.objective == pytest.approx(1998, rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(12))
def test_a_nonconvex_likelihood_does_not_end_on_stale_cuts(seed, dtype):
    torch.manual_seed(seed)
    data = torch.distributions.Normal(1.0, 0.3).sample((400,)).to(dtype)
    p = parameter([0.0, 1.0], dtype)
    said_by(UFGM([p]), lambda: -torch.distributions.Normal(*p).log_prob(data).mean())
    assert p.tolist() == pytest.approx([data.numpy().mean(), data.numpy().std()], abs=1e-3)


@pytest.mark.parametrize("scale", [10, 1e3, 1e5])
@pytest.mark.parametrize("seed", range(4))
def test_a_run_that_arrives_suddenly_is_not_doubted(seed, scale):
    torch.manual_seed(seed)
    X = torch.randn(200, 2).double()
    y = torch.poisson((X @ torch.randn(2).double() + 3).exp())
    X, w = torch.cat([scale * X, torch.ones(200, 1)], 1), parameter(np.zeros(3))
    status, said = said_by(UFGM([w]), lambda: nnf.poisson_nll_loss(X @ w, y, reduction="sum"))
    mean = (X @ w.detach()).exp()
    gradient = X.T @ (mean - y)
    assert gradient @ torch.linalg.solve(X.T * mean @ X, gradient) < 1e-6  # Newton's decrement
    assert status.outcome == "certified" and not said


@pytest.mark.parametrize("seed", range(6))
def test_long_steps_from_the_optimum_out_of_a_domain_are_no_cause_for_alarm(seed):
    torch.manual_seed(seed)
    X = 10 * torch.randn(100, 6) @ (torch.eye(6) + torch.randn(6, 6) / 4)
    S, P = X.T.cov(), parameter(np.eye(6), torch.float32)

    def loss(P):
        return (S * P).sum() - 2 * torch.linalg.cholesky((P + P.T) / 2).diag().log().sum()

    status, said = said_by(UFGM([P]), lambda: loss(P))
    assert loss(P.double()) < 6 + S.double().logdet() + 1e-3
    # The target is below float32's rounding, which is all that a warning may say.
    assert said == ("" if status.converged else f"UFGM ended precision_limit: {status}")


@pytest.mark.parametrize("largest", [torch.amax, nonsmooth.max])
@pytest.mark.parametrize("size", [3, 200])
def test_an_optimum_of_zero_is_not_chased_to_underflow(largest, size):
    x = parameter(np.linspace(-1, 2, size))
    status, said = said_by(UFGM([x], eps=1e-3), lambda: largest(x * x), 6000)
    assert status.objective < 1e-3 and not said
    assert largest is torch.amax or status.evaluations < 600


@pytest.mark.parametrize("seed", range(16))
def test_l1_is_certified_where_the_optimum_is_not_unique(seed):
    rng = np.random.default_rng(seed)
    X = np.eye(4)[rng.integers(4, size=(150, 6))].reshape(150, 24)  # one-hot, so collinear
    y = np.sign(X[:, :6] @ rng.normal(size=6) + rng.normal(size=150) / 2)
    w, b = cp.Variable(24), cp.Variable()
    optimum = solve(cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b))) + cp.norm1(w))
    X, y, w, b = torch.tensor(X), torch.tensor(y), parameter(np.zeros(24)), parameter(0.0)
    optimizer = UFGM([{"params": [w], "prox": prox.L1(1.0)}, {"params": [b]}], rtol=1e-6)
    status = optimizer.minimize(Counted(lambda: (1 - y * (X @ w + b)).relu().sum()), 300)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-7 <= optimum <= status.objective + 1e-7


@pytest.mark.parametrize("op", [prox.L2Norm(0.1), prox.GroupLasso(0.01, dim=0)], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_float32_certifies_a_norm_beside_many_intercepts(seed, op):
    torch.manual_seed(seed)
    X, model = torch.randn(120, 10) + torch.randn(120, 1) / 2, torch.nn.Linear(10, 30)
    Y = X[:, :4] @ torch.randn(4, 30) + torch.randn(120, 30) + 1
    optimizer = UFGM([{"params": [model.weight], "prox": op}, {"params": [model.bias]}], eps=1e-4)
    status = optimizer.minimize(Counted(lambda: nnf.mse_loss(model(X), Y)), 200)
    W, b = cp.Variable((30, 10)), cp.Variable((1, 30))
    penalty = 0.1 * cp.norm(W, "fro") if isinstance(op, prox.L2Norm) else None
    penalty = 0.01 * cp.sum(cp.norm(W, axis=0)) if penalty is None else penalty
    fit = cp.sum_squares(X.numpy() @ W.T + np.ones((120, 1)) @ b - Y.numpy()) / Y.numel()
    assert status.outcome == "certified" and status.lower_bound <= solve(fit + penalty)


@pytest.mark.parametrize("seed", range(20))
def test_a_sparse_fit_ends_stationary_on_its_support(seed):
    torch.manual_seed(seed)
    A, B = torch.randn(30, 8).double(), torch.randn(30, 4).double()
    w = parameter(torch.randn(8, 4))
    optimizer = UFGM([w], projection=lambda z: z * (z.abs() >= z.abs().flatten().topk(5)[0][-1]))
    _, said = said_by(optimizer, lambda: (A @ w - B).square().sum())
    assert w.count_nonzero() == 5 and "not convex" in said
    assert (A.T @ (A @ w - B))[w != 0].abs().max() < 1e-2


@pytest.mark.parametrize("dtype, scale", [(torch.float64, 1e6), (torch.float32, 1e5)])
@pytest.mark.parametrize("columns", [2, 5, 12, 30])
@pytest.mark.parametrize("seed", range(3))
def test_huge_features_do_not_hide_the_intercept(seed, columns, dtype, scale):
    rng = np.random.default_rng(seed)
    X = np.c_[scale * rng.normal(size=(200, columns)), np.ones(200)]
    y = X[:, 0] / scale + rng.normal(size=200) + 0.3
    optimum = np.linalg.lstsq(X, y, rcond=None)[1][0] / 200
    X, y, w = torch.tensor(X).to(dtype), torch.tensor(y).to(dtype), parameter(0 * X[0], dtype)
    status = UFGM([w], eps=1e-5).minimize(Counted(lambda: (X @ w - y).square().mean()), 300)
    assert status.objective < optimum + 1e-5


def test_the_guard_alone_keeps_the_theorem(monkeypatch):
    """With every other step replaced by an idle call, the guard's share still meets the bound."""

    def idle(step, task):
        step.evaluator.value(step.iterate.y.x)
        return StepResult()

    for kind in TAKES_OVER:
        monkeypatch.setattr(kind, "advance", idle)
    x, eps = parameter([3.0, -2.0]), 0.05
    optimizer, closure = UFGM([x], eps=eps), Counted(lambda: x[0] ** 2 / 2 + 2 * x[1] ** 2)
    iterations = theory.sum_bound([(4, 1)], eps, xi=6.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while optimizer.step(closure) > eps:
            assert closure.calls < 256 + 32 * 4 * iterations


@pytest.mark.parametrize("seed", range(3))
def test_float32_is_not_held_off_an_optimum_where_every_kink_meets(seed):
    """With far more features than rows every margin ends at 1, so a linear system gives the fit."""
    torch.manual_seed(seed)
    X, y = torch.randn(30, 2000), torch.randn(30).sign()
    A, w = y[:, None] * X.double(), torch.zeros(2000, requires_grad=True)
    duals = torch.linalg.solve(A @ A.T, A.new_ones(30))
    assert duals.min() > 0 and duals.max() < 1
    optimizer = UFGM([w], prox=prox.Ridge(1.0), eps=1e-12)
    status, _ = said_by(optimizer, lambda: (1 - y * (X @ w)).relu().sum())
    assert status.lower_bound <= duals.sum() / 2
    assert status.objective == pytest.approx(duals.sum().item() / 2, rel=5e-5)
