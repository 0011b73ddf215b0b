"""A trial point that overflows, or at which the closure raises an error, shortens the step."""

import math
from contextlib import suppress

import numpy as np
import pytest
import torch

from torch_ufgm import UFGM

from support.problems import Counted, parameter, said_by


def test_a_trial_that_torch_rejects_shortens_the_step():
    torch.manual_seed(0)
    data, p = torch.randn(500) * 0.3 + 0.1, torch.tensor([0.0, 1.0], requires_grad=True)
    said_by(UFGM([p]), lambda: -torch.distributions.Normal(p[0], p[1]).log_prob(data).mean())
    assert p[1].item() == pytest.approx(data.std(correction=0).item(), abs=1e-3)


def test_a_failed_factorisation_shortens_the_step():
    S = torch.tensor([[20.0, 6.0], [6.0, 10.0]], dtype=torch.float64)
    P = parameter(np.eye(2) / 2)

    def loss():
        factor = torch.linalg.cholesky((P + P.T) / 2)
        return (S * P).sum() - 2 * factor.diagonal().log().sum()

    status = UFGM([P]).minimize(Counted(loss))
    assert status.objective == pytest.approx(2 + math.log(164), abs=1e-6)
    P.data.neg_()
    with pytest.raises(torch.linalg.LinAlgError):  # at the start there is no step to shorten
        UFGM([P]).step(Counted(loss))


@pytest.mark.parametrize("memory", ["auto", 3, 0])
def test_a_retry_does_not_repeat_the_trial_that_raised(memory):
    x, raised = parameter([5.0, 5.0]), []

    def loss():
        if x.min() < 4:
            raised.append((optimizer.status.iteration, *x.tolist()))
            raise KeyError
        return (x - 4.5).abs().sum()

    optimizer = UFGM([x], eps=1e-3, memory=memory)
    while optimizer.status.iteration < 100 and len(raised) < 50:
        with suppress(KeyError):
            optimizer.step(Counted(loss))
    assert 0 < len(raised) == len(set(raised)) < 50
    assert optimizer.status.objective < 1e-3


@pytest.mark.filterwarnings("ignore:Error detected in", "ignore:Anomaly Detection")
def test_anomaly_detection_shortens_a_trial_and_is_heard_at_the_start():
    x = parameter([5.0, 0.3])
    lowest = []

    def loss():
        lowest.append(x.min().item())
        return (4 * x - x.sqrt()).sum()

    with torch.autograd.set_detect_anomaly(True):
        status = UFGM([x]).minimize(Counted(loss))
        assert min(lowest) < 0
        assert status.objective == pytest.approx(-1 / 8, abs=1e-6)
        x.data.neg_()
        with pytest.raises(RuntimeError, match="returned nan values"):
            UFGM([x]).step(Counted(loss))


def checked(x, loss):
    """The loss, which first asserts that x is finite."""

    def checked_loss():
        assert x.isfinite().all()
        return loss()

    return checked_loss


@pytest.mark.parametrize("seed", range(3))
def test_a_newton_trial_that_overflows_in_float32_does_not_reach_the_closure(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(200, 20))
    b = A[:, :5].sum(1) + 0.3 * rng.normal(size=200)
    weight = 0.8 * abs(A.T @ b).max() / 200
    X = torch.tensor(A).float()
    y = torch.tensor(b).float()
    w = parameter(np.zeros(20), torch.float32)
    loss = checked(w, lambda: (X @ w - y).square().mean() / 2 + weight * w.abs().sum())
    said_by(UFGM([w], rtol=1e-5, smoothing=False), loss, max_evals=200)


@pytest.mark.parametrize("memory", ["auto", 3, 0])
def test_steps_that_overflow_on_an_unbounded_loss_do_not_reach_the_closure(memory):
    x = parameter([1e18, 2e18], torch.float32)
    with pytest.raises(RuntimeError, match="unbounded"):
        said_by(UFGM([x], memory=memory), checked(x, lambda: -x.sum()), max_evals=400)
    assert x.isfinite().all()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_trial_that_a_hook_spoils_is_neither_seen_nor_accepted(bad):
    x = parameter([1.0, 1.0])

    def spoils_far_points(z):
        return z.where(z.abs() < 1.5, bad)

    loss = checked(x, lambda: 100 * (x - 1.2).square().sum())
    said_by(UFGM([x], projection=spoils_far_points), loss, max_evals=300)
    assert x.tolist() == pytest.approx([1.2, 1.2], abs=1e-3)
