"""A trial point at which the closure raises an error shortens the step."""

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
