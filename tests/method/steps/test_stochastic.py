"""Minibatches: the rule against a transcription, and moving to it and back."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, UFGMWarning, constraints, losses, prox

from support.operators import CASES, SHAPE
from support.problems import SVM, Counted, classification, parameter, svm_optimum


class Batches(SVM):
    """Ten of the sixty rows at a time; the loss is scaled to stand for all."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.rng = np.random.default_rng(0)
        self.whole, self.closure = self.closure, Counted(self.sample)

    def sample(self):
        rows = self.rng.integers(60, size=10)
        return 60 * losses.hinge(self.X[rows] @ self.w + self.b, self.y[rows])

    def objective(self, op=prox.Ridge(1.0)):  # noqa: B008
        return (self.loss() + op(self.w)).item()


def test_the_rule():
    X, y = classification()
    x0 = np.linspace(-1, 1, 8)
    w = parameter(x0)
    optimizer = UFGM([w], prox=prox.L1(0.1), stochastic=True)
    v, G, r, mean = x0, 0, 1e-3, x0
    energy = 0
    for k in range(1, 200):
        A, b = X[k % 6 :: 6], y[k % 6 :: 6]
        g = A.T @ (A @ (0.95 * mean + 0.05 * v) - b)
        G = G * (k / (k + 1)) ** 2
        h = np.sqrt(G + 3 * r**2 * g**2)
        energy = energy * (k / (k + 1)) ** 2 + 3 * r**2 * np.mean(g**2)
        h = h + 1e-6 * np.sqrt(energy)
        z = v - r**2 / h * g
        v, last = np.sign(z) * np.maximum(abs(z) - 0.1 * r**2 / h, 0), v
        G = G + 3 * r**2 * ((last - v) * h / r**2) ** 2
        mean = mean + 1.5 / (k + 0.5) * (v - mean)
        r = max(r, math.sqrt(h @ (v - x0) ** 2 / h[v != x0].sum()))
        A, b = torch.tensor(A), torch.tensor(b)
        optimizer.step(Counted(lambda A=A, b=b: (A @ w - b).square().sum() / 2))
    np.testing.assert_allclose(w.detach(), 0.95 * mean + 0.05 * v, atol=1e-8)
    assert optimizer.status.evaluations == optimizer.status.iteration == 199


def test_it_moves_to_batches_once_and_back_for_a_certificate():
    svm = Batches()
    with pytest.warns(UFGMWarning, match="stochastic steps") as caught:
        svm.steps(1500)
    status = svm.optimizer.status
    assert len(caught) == 1 and status.evaluations < 1520 and status.gap == math.inf
    assert svm.objective() < 1.02 * svm_optimum()[0]
    stepping = copy.deepcopy(svm)
    stepping.closure, svm.closure = stepping.whole, svm.whole
    for status in (svm.minimize(), stepping.steps(90).optimizer.status):
        assert status.outcome == "certified"
        assert status.lower_bound - 1e-8 <= svm_optimum()[0] <= status.objective + 1e-8


def test_told_so_it_never_certifies_and_told_not_it_never_samples():
    status = SVM(stochastic=True).minimize(500)
    assert (status.outcome, status.gap, status.evaluations) == ("budget", math.inf, 500)
    svm = Batches(stochastic=False)
    with pytest.warns(UFGMWarning, match="has changed"):
        assert svm.steps(20).closure.calls > 40


def test_batches_with_no_loss_do_not_pass_for_a_settled_function():
    x, turn = parameter([5.0]), itertools.count()
    optimizer = UFGM([x], prox=prox.Box(-9, 9))
    with pytest.warns(UFGMWarning, match="has changed"):
        for _ in range(10):
            optimizer.step(Counted(lambda: (x - next(turn) % 3).square().sum()))
    for _ in range(100):
        optimizer.step(Counted(lambda: (x - 20).relu().sum()))
    assert optimizer.status.outcome == "running"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_hook_works_and_stays_feasible(case):
    rng = np.random.default_rng(0)
    goal, x = torch.tensor(2 * rng.normal(size=SHAPE)), parameter(np.zeros(SHAPE))
    noise = torch.tensor(0.3 * rng.normal(size=(400, *SHAPE)))
    optimizer = UFGM([x], prox=case.op, stochastic=True)
    for step in range(400):
        optimizer.step(Counted(lambda step=step: (x - goal - noise[step]).square().sum() / 2))
        assert step % 20 or case.op(x.detach()).isfinite()
    assert (x - case.op.prox(goal)).norm() < goal.norm() / 6


def test_minimize_ends_on_exact_zeros():
    op, (optimum, w) = prox.L1(6.0), svm_optimum(l1=6.0, l2=0.0)
    svm = Batches(op, stochastic=True).steps(3000)
    assert svm.w.all()
    svm.minimize(1)
    assert (svm.w == 0).sum() >= 3 and not (svm.w == 0)[abs(w) > 0.15].any()
    assert svm.objective(op) < 1.02 * optimum


@pytest.mark.filterwarnings("ignore:The closure's function")
@pytest.mark.parametrize(
    "options", [{"stochastic": True, "op": prox.L1(1.0)}, {"memory": 0}, {}], ids=str
)
def test_it_resumes_bit_for_bit(options):
    plain, hopping = Batches(**options), Batches(**options)
    for _ in range(45):
        hopping = copy.deepcopy(hopping)
        assert torch.equal(hopping.steps(1).point(), plain.steps(1).point())
        assert repr(hopping.optimizer.status) == repr(plain.optimizer.status)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_batch_that_is_not_finite_is_skipped(bad):
    svm, plain = Batches(stochastic=True).steps(50), Batches(stochastic=True).steps(50)
    with pytest.warns(UFGMWarning, match="skipped"):
        svm.optimizer.step(Counted(lambda: bad * svm.loss()))
    assert torch.equal(svm.steps(5).point(), plain.steps(5).point())


@pytest.mark.filterwarnings("ignore:The closure's function")
def test_a_bad_batch_is_skipped_before_the_move_to_batches_too():
    svm = Batches().steps(1)
    with pytest.warns(UFGMWarning, match="skipped"):
        svm.optimizer.step(Counted(lambda: math.nan * svm.loss()))
    assert svm.steps(1000).objective() < 1.05 * svm_optimum()[0]


def test_edits_and_new_hooks_keep_the_step_sizes():
    svm = Batches(stochastic=True)
    for step in range(600):
        svm.steps(1).w.data.clamp_(-0.5, 0.5)
        svm.optimizer.param_groups[0]["prox"] = prox.Ridge(1.0 + 1e-6 * (step // 100))
    assert svm.objective() < 1.1 * svm_optimum(bound=0.5)[0]


def test_constraints_are_refused():
    x = parameter([1.0])
    with pytest.raises(RuntimeError, match="no stochastic steps"):
        UFGM([x], stochastic=True).step(Counted(lambda: x @ x + constraints.at_least(x, 0)))


@pytest.mark.parametrize("unit", [1e3, 1e5])
@pytest.mark.parametrize("with_closure", [True, False])
def test_features_in_raw_units(unit, with_closure):
    """A Poisson fit ends near the loss of the weights that drew its counts."""
    torch.manual_seed(0)
    X, true = unit * torch.rand(300, 4), torch.tensor([1.0, -0.5, 0.5, 0.0]) / unit
    counts = torch.poisson((X @ true).exp())
    w = torch.zeros(4, requires_grad=True)
    optimizer = UFGM([w], stochastic=True)

    def loss(w, rows=slice(None)):
        return torch.nn.functional.poisson_nll_loss(X[rows] @ w, counts[rows])

    for k in range(400):
        optimizer.zero_grad()
        closure = Counted(lambda k=k: loss(w, slice(k % 5, None, 5)))
        if with_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
    assert loss(w) < loss(true) + 0.01


def test_a_large_loss_does_not_slow_the_start():
    svm, scaled = Batches(None, stochastic=True), Batches(None, stochastic=True)
    scaled.closure = Counted(lambda: 1e6 * scaled.sample())
    torch.testing.assert_close(scaled.steps(20).point(), svm.steps(20).point())
