"""The quasi-Newton search: its algebra against dense formulas, and what it saves."""

import copy
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.datasets import load_breast_cancer

from torch_ufgm import UFGM, prox
from torch_ufgm.binding.groups import composite
from torch_ufgm.binding.ranks import Ranks
from torch_ufgm.method.oracle.row_store import RowStore
from torch_ufgm.method.steps.quasi_newton import model
from torch_ufgm.method.steps.quasi_newton.pairs import Pairs

from support.operators import CASES, SHAPE
from support.problems import Counted, classification, parameter, said_by, solve


def learnt(op, count, diagonal):
    """Pairs with room for five, and the inverse Hessian that the BFGS formula gives for them."""
    rng = np.random.default_rng(0)
    space = composite([{"params": [parameter(np.zeros(SHAPE))], "prox": op}])
    store = RowStore(torch.zeros(16, 16, dtype=torch.float64), space, Ranks().read)
    store.lend_to_guard()
    pairs, H = Pairs(store, 5, Ranks()), np.diag(diagonal)
    for index in range(count):
        s = rng.normal(size=16)
        y = s * rng.uniform(0.2, 5, 16)
        s, y = s / np.sqrt(s @ y), y / np.sqrt(s @ y)
        pairs.add(torch.tensor(s), torch.tensor(y), 1.0, invert=True)
        if index >= count - 5:
            V = np.eye(16) - np.outer(y, s)
            H = V.T @ H @ V + np.outer(s, s)
    return SimpleNamespace(space=space, pairs=pairs, H=H, g=3 * rng.normal(size=16))


@pytest.mark.parametrize("count", [0, 1, 5, 13])
def test_the_step_is_that_of_the_bfgs_formula(count):
    diagonal = np.linspace(0.5, 2, 16)
    state = learnt(None, count, diagonal)
    step = state.pairs.newton_step(torch.tensor(state.g), torch.tensor(diagonal))
    np.testing.assert_allclose(step, state.H @ state.g, atol=1e-12)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_model_with_any_prox_is_minimised(case, monkeypatch):
    monkeypatch.setattr(model, "ACCURACY", 1e-6)
    state, x = learnt(case.op, 7, np.full(16, 0.5)), cp.Variable(SHAPE)
    start = state.space.start(torch.zeros(16, dtype=torch.float64))
    value, constraints = case.model(x)
    d = cp.vec(x, order="C") - start.numpy()
    B = np.linalg.inv(state.H)
    solve(state.g @ d + cp.quad_form(d, (B + B.T) / 2) / 2 + value, constraints)
    arguments = torch.full_like(start, 0.5), start, torch.tensor(state.g), 1.0
    proposal = model.ProxModel(state.space, state.pairs, *arguments).minimise()
    np.testing.assert_allclose(proposal.x, x.value.ravel(), atol=1e-3)


class Logistic:
    def __init__(self, op, dtype=torch.float64, **options):
        X, y = classification(rows=200, columns=30)
        self.Z = torch.tensor(X * y[:, None] * np.logspace(0, 1.5, 30), dtype=dtype)
        self.w = parameter(np.zeros(30), dtype)
        self.optimizer, self.values = UFGM([self.w], prox=op, **options), []

    def closure(self):
        loss = -torch.nn.functional.logsigmoid(self.Z @ self.w).sum()
        loss.backward()
        self.values.append(loss.item())
        return loss


def test_fewer_calls_than_l_bfgs_b_and_a_prompt_end():
    ours, peer = Logistic(None), Logistic(None)

    def oracle(x):
        peer.w.data, peer.w.grad = torch.tensor(x), None
        return peer.closure().item(), peer.w.grad.numpy()

    options = {"ftol": 0, "gtol": 1e-9}
    best = scipy.optimize.minimize(
        oracle, np.zeros(30), jac=True, method="L-BFGS-B", options=options
    ).fun
    status = ours.optimizer.minimize(ours.closure)
    calls, others = (np.argmax(np.array(run.values) <= best + 1e-6) + 1 for run in (ours, peer))
    assert status.objective <= best + 1e-6
    assert calls < others
    assert status.outcome == "certified"
    assert status.evaluations <= 1.5 * calls + 30


HOOKS = [
    prox.Ridge(1.0),
    prox.L1(1.0),
    prox.Simplex(),
    prox.Custom(prox.L2Norm(3).prox, prox.L2Norm(3)),
]


@pytest.mark.parametrize("op", HOOKS, ids=repr)
@pytest.mark.parametrize("options", [{}, {"memory": 7}, {"dtype": torch.float32}], ids=str)
def test_the_search_resumes_bit_for_bit(op, options):
    plain, hopping = Logistic(op, **options), Logistic(op, **options)
    for _ in range(15):
        hopping = copy.deepcopy(hopping)
        for run in (plain, hopping):
            run.optimizer.step(run.closure)
        assert torch.equal(hopping.w, plain.w)
        assert repr(hopping.optimizer.status) == repr(plain.optimizer.status)


def test_an_interrupt_at_any_call_costs_the_search_little():
    reference = Logistic(prox.Ridge(1.0))
    expected = reference.optimizer.minimize(reference.closure)
    for failing in range(1, expected.evaluations, 3):
        run = Logistic(prox.Ridge(1.0))

        def closure(run=run, failing=failing):
            if len(run.values) == failing:
                raise KeyboardInterrupt
            return run.closure()

        with pytest.raises(KeyboardInterrupt):
            run.optimizer.minimize(closure)
        status = run.optimizer.minimize(run.closure, expected.evaluations - failing + 20)
        assert status.objective == pytest.approx(expected.objective, abs=1e-6)


def test_every_call_of_the_search_is_feasible():
    run = Logistic(prox.Simplex())

    def closure():
        assert run.w.min() >= 0 and abs(run.w.sum() - 1) < 1e-12
        return run.closure()

    assert run.optimizer.minimize(closure, 100).outcome == "certified"


def test_an_svm_on_unscaled_float32_features_ends_by_itself():
    X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    w, b, y = cp.Variable(30), cp.Variable(), 2 * y - 1
    hinge = cp.sum(cp.pos(1 - cp.multiply(y.numpy(), X.numpy() @ w + b)))
    optimum = solve(hinge + cp.sum_squares(w) / 2)
    torch.manual_seed(0)
    linear, X = torch.nn.Linear(30, 1), X.float()
    optimizer = UFGM(
        [{"params": [linear.weight], "prox": prox.Ridge(1.0)}, {"params": [linear.bias]}]
    )
    status, said = said_by(optimizer, lambda: (1 - y * linear(X)[:, 0]).relu().sum(), 1500)
    assert said == ("" if status.converged else f"UFGM ended precision_limit: {status}")
    assert status.objective == pytest.approx(optimum, rel=1e-4)


def test_rosenbrocks_valley():
    x = parameter([-1.2, 1.0])
    status, said = said_by(UFGM([x]), lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 200)
    assert (status.outcome, status.gap) == ("stalled", np.inf)
    assert status.objective < 1e-6 and "not convex" in status.reason and not said


@pytest.mark.parametrize("seed", range(3))
def test_the_search_comes_back_to_a_loss_that_looked_like_a_kink_from_afar(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 30))
    y, v = np.sign(X[:, 0] + rng.normal(size=200)), cp.Variable(30)
    optimum = solve(cp.sum(cp.logistic(cp.multiply(-y, X @ v))))
    Z, w = torch.tensor(X * y[:, None] * np.logspace(0, 8, 30)), parameter(np.zeros(30))
    status = UFGM([w]).minimize(Counted(lambda: torch.nn.functional.softplus(-Z @ w).sum()), 500)
    assert status.objective < optimum + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_quadratic_in_a_cone_stays_with_the_search(seed):
    """A model that is solved inexactly must still propose a move that leads downhill."""
    rng = np.random.default_rng(seed)
    X = torch.tensor(rng.uniform(size=(500, 300)))
    y = X @ torch.tensor(rng.normal(size=300)).relu() + torch.tensor(rng.normal(size=500))
    w = parameter(np.zeros(300))
    optimizer = UFGM([w], projection=prox.NonNegative(), eps=1e-12)
    while optimizer.status.evaluations < 50:
        optimizer.step(Counted(lambda: (X @ w - y).square().sum() / 2))
        assert optimizer._session.solver.leader == "quasi_newton"
    best = scipy.optimize.nnls(X.numpy(), y.numpy())[1] ** 2 / 2
    assert optimizer.status.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_uncentred_features_beside_free_intercepts_cost_few_calls(seed):
    """With intercepts, a shift of the features changes neither the problem nor its optimum."""
    torch.manual_seed(seed)
    labels = torch.arange(600) % 20
    X = (torch.randn(20, 16)[labels] + torch.randn(600, 16)) @ torch.randn(16, 200) / 8
    ends = []
    for features in (X.double(), X.double() + 0.5):
        W, b = parameter(np.zeros((200, 20))), parameter(np.zeros(20))
        optimizer = UFGM([{"params": [W], "prox": prox.Ridge(1e-3)}, {"params": [b]}], rtol=1e-5)
        loss = lambda X=features, W=W, b=b: torch.nn.functional.cross_entropy(X @ W + b, labels)  # noqa: E731
        ends.append(optimizer.minimize(Counted(loss)))
    assert ends[1].outcome == "certified" and ends[1].evaluations < 200
    assert ends[1].objective == pytest.approx(ends[0].objective, rel=2e-5)
