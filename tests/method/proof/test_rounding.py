"""Rounding can put a point on the flat side of a kink. No gap may be short by what that hides."""

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_ufgm import UFGM, prox
from torch_ufgm.method.oracle.noise import measure_noise

from support.problems import Counted, said_by
from sweeps import margins


class WideSVM:
    """Separable, on features so large that the optimum is near the margins' rounding in float32."""

    def __init__(self, seed, cancels=0.0, **options):
        g = torch.Generator().manual_seed(seed)
        X = torch.randn(30, 500, generator=g) * 10 ** (3 * torch.rand(500, generator=g))
        self.y = (X[:, 0] / X[:, 0].std() + 0.3 * torch.randn(30, generator=g)).sign()
        self.X, self.cancels, self.w = X, cancels, torch.zeros(500, requires_grad=True)
        A = (self.y[:, None] * X).double().numpy()
        R = np.linalg.cholesky(A @ A.T)
        self.optimum = scipy.optimize.nnls(R.T, np.linalg.solve(R, np.ones(30)))[0].sum() / 2
        self.optimizer = UFGM([self.w], prox=prox.Ridge(1.0), **options)

    def loss(self):
        scores = (self.X @ self.w + self.cancels) - self.cancels
        return (1 - self.y * scores).relu().sum()

    def assert_true(self):
        w, status = self.w.detach().double(), self.optimizer.status
        reached = (1 - self.y * (self.X.double() @ w)).relu().sum() + w @ w / 2
        assert status.lower_bound <= self.optimum
        assert reached - self.optimum <= status.gap


@pytest.mark.parametrize("cancels", [0, 100])
@pytest.mark.parametrize("seed", [3, 6, 14, 19])
def test_a_hinge_that_rounds_to_zero_gives_no_false_certificate(seed, cancels):
    svm = WideSVM(seed, cancels, eps=1e-12, rtol=1e-3)
    status, said = said_by(svm.optimizer, svm.loss)
    svm.assert_true()
    assert status.gap < 1e-3 and "line search" not in said


@pytest.mark.parametrize("eps", [1e-6, 5e-6])
@pytest.mark.parametrize("seed", range(8))
def test_a_target_above_that_rounding_is_still_certified(seed, eps):
    svm = WideSVM(seed, eps=eps)
    assert said_by(svm.optimizer, svm.loss)[0].outcome == "certified"
    svm.assert_true()


@pytest.mark.parametrize("seed", range(2))
def test_steps_after_the_end_keep_the_gap_true(seed):
    svm = WideSVM(seed, eps=1e-5)
    said_by(svm.optimizer, svm.loss)
    for _ in range(60):
        svm.optimizer.step(Counted(svm.loss))
        svm.assert_true()


@pytest.mark.parametrize("cancels", [0, 100])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_is_cut_short_has_a_true_gap(seed, cancels):
    svm = WideSVM(seed, cancels, eps=1e-12, memory=8)
    status, _ = said_by(svm.optimizer, svm.loss, 500)
    assert status.outcome == "budget" and status.evaluations <= 500
    svm.assert_true()


def noise_that_vanishes_with_the_loss():
    """An optimizer, and a loss whose cancelling terms are 1e10 times as large as it is."""
    torch.manual_seed(0)
    curvature, w = torch.logspace(0, 5, 200).double(), torch.ones(200).double().requires_grad_()

    def loss():
        value = curvature @ w.square()
        return (value + 1e10 * value.detach()) - 1e10 * value.detach()

    return UFGM([w], prox=prox.Ridge(1.0), eps=1e-6), loss


def test_noise_far_from_the_optimum_does_not_cost_a_later_certificate():
    optimizer, loss = noise_that_vanishes_with_the_loss()
    assert said_by(optimizer, loss, 40)[0].outcome == "budget"
    assert said_by(optimizer, loss, 5000)[0].outcome == "certified"


def test_a_warm_restart_forgets_noise_that_contradicted_the_cuts():
    """Such noise is allowed for until the run ends, though it is gone near the optimum."""
    optimizer, loss = noise_that_vanishes_with_the_loss()
    assert said_by(optimizer, loss, 100)[0].outcome == "budget"
    status, _ = said_by(optimizer, loss, 5000)
    assert status.outcome in ("certified", "precision_limit")
    assert status.lower_bound <= 0 <= status.objective <= 1e-6
    optimizer.warm_restart()
    assert said_by(optimizer, loss, 5000)[0].outcome == "certified"


@pytest.mark.parametrize("budget", [100, 3000])
def test_a_checkpoint_keeps_the_allowance(budget):
    svm, resumed = (WideSVM(3, eps=1e-12, rtol=1e-3) for _ in range(2))
    said_by(svm.optimizer, svm.loss, budget)
    resumed.w.data.copy_(svm.w.data)
    resumed.optimizer.load_state_dict(svm.optimizer.state_dict())
    assert resumed.optimizer.multipliers == []  # this rebuilds the run, without a step
    assert resumed.optimizer.status == svm.optimizer.status
    for each in (svm, resumed):
        each.optimizer.step(Counted(each.loss))
    assert resumed.optimizer.status == svm.optimizer.status


def test_a_small_term_that_moves_does_not_hide_a_coarse_one_that_stands_still():
    assert margins.untruths(208)[1] == []


@pytest.mark.parametrize("small", [0.01, 0.3])
def test_the_noise_beside_a_kink_is_that_of_the_coarse_term(small):
    """float32 numbers near 1e6 are 1/16 apart, so such a term is off by up to 1/32."""
    torch.manual_seed(0)
    for _ in range(80):
        A, x = torch.randn(40, 12), torch.randn(12).requires_grad_()
        b = A @ x.detach() + torch.randn(40).sign() * (1 - 10 ** (-4 * torch.rand(40)))
        optimizer = UFGM([x], smoothing=False)

        def loss(A=A, b=b, x=x):
            return (9 * (A @ x - b).abs().max() + 1e6) - 1e6 + small * x.square().sum() + 1e3

        with optimizer._running(Counted(loss)) as session:
            noise, _ = measure_noise(session.context.evaluator, session.solver.run.y, 1e-3)
        assert noise >= 1 / 32
