"""A run with no proof converges only on a measurement, and every ending says why."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as nnf
from sklearn.linear_model import Lasso
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ufgm import UFGM, TensorBoardMonitor, constraints, prox

from support.problems import Counted, parameter, said_by, solve


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("size", [1, 3, 40, 1000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_start_on_a_maximum_is_left(size, dtype):
    w = parameter(np.zeros(size), dtype)
    status, _ = said_by(UFGM([w], eps=1e-4), lambda: (w.square() - 1).square().sum())
    assert status.objective <= 1e-4 and status.converged


@pytest.mark.parametrize("size", [2, 30, 500])
def test_a_saddle_with_one_way_down_is_left(size):
    w = parameter(np.r_[0.0, np.ones(size - 1)])
    status, said = said_by(UFGM([w]), lambda: (w[0] ** 2 - 1) ** 2 + w[1:].square().sum())
    assert status.objective <= 1e-6 and status.converged and not said


def test_a_plateau_is_no_success():
    t = torch.linspace(0.1, 4, 30, dtype=torch.float64)
    rate = parameter([800.0])  # every exponential has underflowed
    status, _ = said_by(UFGM([rate]), lambda: ((-rate * t).exp() - (-t).exp()).square().sum())
    assert status.objective <= 1e-6 or not status.success


@pytest.mark.parametrize("offset", [0, 20, 5000])
@pytest.mark.parametrize("seed", range(4))
def test_a_local_minimum_is_no_success_wherever_the_origin_is(seed, offset):
    beacons = np.random.default_rng(seed).random((4, 2)) * [10, 2] + offset
    ranges = torch.tensor(np.linalg.norm(beacons - offset - [5, 6], axis=1))  # the minimum is 0
    beacons = torch.tensor(beacons)
    w = parameter([offset + 5.0, offset - 5.0])
    status, said = said_by(UFGM([w]), lambda: ((beacons - w).norm(dim=1) - ranges).square().sum())
    assert status.converged and not said
    assert status.objective <= 1e-5 or not status.success


def test_a_nonconvex_loss_converges_with_no_warning():
    x = parameter([-1.2, 1.0])
    status, said = said_by(UFGM([x]), lambda: rosenbrock(x))
    assert status.objective < 1e-6 and not said
    assert status.converged and not status.success
    assert "not convex" in status.reason and "local minimum" in str(status)


def test_a_nonconvex_loss_converges_in_a_box():
    x = parameter([-1.2, 1.0])
    status, said = said_by(UFGM([x], projection=prox.Box(-2, 0.5)), lambda: rosenbrock(x))
    assert status.objective == pytest.approx(0.25, abs=1e-6)  # at (1/2, 1/4)
    assert status.converged and not said


def test_a_nonconvex_loss_converges_beside_a_convex_constraint():
    x = parameter([-1.2, 1.0])
    status, said = said_by(UFGM([x]), lambda: rosenbrock(x) + constraints.at_most(x[0], 0.5))
    assert status.objective == pytest.approx(0.25, abs=1e-5)
    assert status.converged and not said


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 0.0], [1.0, 1.0], [30.0, -4.0]])
def test_a_detached_term_is_named(start):
    x = parameter(start)
    status, said = said_by(
        UFGM([x]), lambda: (x - 1).square().sum() + 5 * (x.detach() + 2).square().sum()
    )
    assert not status.converged
    assert "gradient" in status.reason and "gradient" in said


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unrecognised_lasso_leaves_a_start_on_its_kinks(dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 200))
    b = A[:, :5].sum(1) + 0.3 * rng.normal(size=60)
    weight = 0.5 * abs(A.T @ b).max() / 60
    c = Lasso(weight, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    best = ((A @ c - b) ** 2).mean() / 2 + weight * abs(c).sum()
    X = torch.tensor(A, dtype=dtype)
    y = torch.tensor(b, dtype=dtype)
    w = parameter(np.zeros(200), dtype)
    status, said = said_by(
        UFGM([w], rtol=1e-4, smoothing=False),
        lambda: nnf.mse_loss(X @ w, y) / 2 + weight * w.abs().sum(),
        max_evals=1000,
    )
    assert status.objective < 1.01 * best
    assert status.objective <= best + 3 * status.target if status.success else said


@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_at_unrecognised_kinks_is_a_success(seed, ridge):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 12))
    b = A @ rng.normal(size=12) + rng.normal(size=40)
    v = cp.Variable(12)
    best = solve(cp.norm1(A @ v - b) / 40 + ridge * cp.sum_squares(v))
    X = torch.tensor(A)
    y = torch.tensor(b)
    w = parameter(np.zeros(12))
    status, said = said_by(
        UFGM([w], smoothing=False), lambda: (X @ w - y).abs().mean() + ridge * w.square().sum()
    )
    assert status.success and status.objective <= best + 1e-6 and not said


def test_a_run_that_is_cut_short_claims_nothing():
    x = parameter(np.full(50, -1.0))
    status, said = said_by(UFGM([x]), lambda: rosenbrock(x), max_evals=30)
    assert not status.converged and status.estimated_gap == np.inf
    assert "max_evals" in status.reason and status.reason in said


def test_a_failure_on_a_simplex_points_to_a_remedy_that_works():
    v = torch.tensor(np.random.default_rng(0).random(50))
    best = -0.01 * torch.logsumexp(v / 0.01, 0)

    def run(**geometry):
        x = parameter(np.full(50, 1 / 50))
        optimizer = UFGM([{"params": [x], "projection": prox.Simplex(), **geometry}])
        return said_by(optimizer, lambda: -(v @ x) - 0.01 * torch.special.entr(x).sum(), 1000)[0]

    status = run()
    assert status.objective < best + 1e-6 or (not status.converged and "Entropy" in status.reason)
    assert run(geometry=prox.Entropy()).objective < best + 1e-6


@pytest.mark.parametrize(
    "loss, word",
    [
        (lambda w: (1 - w).relu().sum(), "show that the loss is convex"),
        (lambda w: nnf.softplus(1 - w).sum(), "show that the loss is convex"),
        (lambda w: (w.square() + 3).lgamma().sum(), "assumed"),
    ],
)
def test_a_certificate_says_where_its_convexity_comes_from(loss, word):
    w = parameter(np.zeros(3))
    status, _ = said_by(UFGM([w], weight_decay=1.0), lambda: loss(w))
    assert status.outcome == "certified" and word in status.reason


def test_the_evidence_survives_a_checkpoint_and_further_steps():
    x = parameter([-1.2, 1.0])
    first = UFGM([x])
    closure = Counted(lambda: rosenbrock(x))
    status = first.minimize(closure)
    assert pickle.loads(pickle.dumps(status)) == status
    second = UFGM([x])
    second.load_state_dict(first.state_dict())
    assert second.status.converged and second.status.reason == status.reason
    for _ in range(5):
        second.step(closure)
        assert second.status.converged


def test_tensorboard_gets_the_outcome_and_the_reason(tmp_path):
    x = parameter([-1.2, 1.0])
    optimizer = UFGM([x])
    with TensorBoardMonitor(optimizer, tmp_path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        statuses = [optimizer.minimize(Counted(lambda: rosenbrock(x)), n) for n in (10, 1000)]
    events = EventAccumulator(str(tmp_path)).Reload().Tensors("ufgm/outcome/text_summary")
    texts = [event.tensor_proto.string_val[0].decode() for event in events]
    assert texts == [f"{status.outcome}: {status.reason}" for status in statuses]


def test_entries_whose_gradient_is_masked_stay_where_they_are():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 6))
    b = rng.normal(size=30)
    best = np.linalg.lstsq(A[:, 2:], b - 2 * A[:, :2].sum(1), rcond=None)[1][0]
    w = parameter([2.0, 2.0, 0.0, 0.0, 0.0, 0.0])
    w.register_hook(lambda gradient: gradient * (torch.arange(6) >= 2))
    status, said = said_by(
        UFGM([w]), lambda: (torch.tensor(A) @ w - torch.tensor(b)).square().sum()
    )
    assert w[:2].tolist() == [2.0, 2.0] and status.objective == pytest.approx(best, abs=1e-6)
    assert status.converged and "mask" in status.reason and not said


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("hook", [lambda z: z.clamp(-1e3, 1e3), prox.L2Ball(1e3)])
def test_a_hook_with_one_step_for_all_entries_hides_no_weak_direction(hook, dtype):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(200), rng.normal(45, 12, 200), rng.lognormal(10.8, 0.5, 200)]
    b = 0.3 * (A[:, 1] - 45) / 12 + rng.normal(size=200)
    best = np.linalg.lstsq(A, b, rcond=None)[1][0] / 200
    X = torch.tensor(A, dtype=dtype)
    y = torch.tensor(b, dtype=dtype)
    w = parameter(np.zeros(3), dtype)
    status, _ = said_by(UFGM([w], rtol=1e-4, projection=hook), lambda: nnf.mse_loss(X @ w, y))
    assert status.success and status.objective <= best + 3 * status.target


def test_a_maximum_is_left_under_the_entropy():
    x = parameter(np.full(4, 0.25))
    group = {"params": [x], "projection": prox.Simplex(), "geometry": prox.Entropy()}
    status, _ = said_by(UFGM([group]), lambda: -x.square().sum())
    assert status.objective == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("budget", [10, 30])
def test_a_loop_of_small_budgets_ends(budget):
    x = parameter([-1.2, 1.0, 0.5] * 4)
    optimizer = UFGM([x])
    statuses = [said_by(optimizer, lambda: rosenbrock(x), budget)[0] for _ in range(1500 // budget)]
    ended = next(status for status in statuses if status.outcome != "budget")
    assert ended.converged or "max_evals" in ended.reason
    assert said_by(optimizer, lambda: rosenbrock(x))[0].converged


@pytest.mark.parametrize("seed", range(3))
def test_a_sigmoid_that_saturates_far_away_keeps_its_certificate(seed):
    torch.manual_seed(seed)
    X = torch.randn(300, 10)
    y = torch.bernoulli((X @ torch.randn(10)).sigmoid())
    w = torch.zeros(10, requires_grad=True)
    optimizer = UFGM([w], rtol=1e-3, weight_decay=1e-3)
    status, said = said_by(optimizer, lambda: nnf.binary_cross_entropy((X @ w).sigmoid(), y))
    assert status.outcome == "certified" and not said
