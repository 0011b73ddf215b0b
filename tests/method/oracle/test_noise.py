"""The measurement of noise, on closures whose errors are known."""

import pytest
import torch

from torch_ufgm import UFGM
from torch_ufgm.method.oracle.noise import NOISE_CALLS, SAFETY, measure_noise

from support.problems import Counted

every_seed = pytest.mark.parametrize("seed", range(4))


def quadratic(x):
    return (x - 1).square().sum()


def with_value(loss, value):
    """The gradient of ``loss``, with another value."""
    return value.detach() + (loss - loss.detach())


def measured(loss, seed, dtype=torch.float64):
    """The noise of ``loss`` at a random point, and the calls that it took to measure."""
    start = 3 + torch.randn(7, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    x = start.clone().requires_grad_()
    closure = Counted(lambda: loss(x))
    with UFGM([x], smoothing=False)._running(closure) as session:
        evaluator = session.context.evaluator
        y = evaluator.value(start)
        before = closure.calls
        noise = measure_noise(evaluator, y, gap=0.0)
    return noise, closure.calls - before


@every_seed
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", [quadratic, lambda x: x.abs().sum(), lambda x: x.logsumexp(0)])
def test_ordinary_rounding_is_no_noise(loss, dtype, seed):
    noise, calls = measured(loss, seed, dtype)
    assert noise.size == 0
    assert not noise.ambiguous
    assert calls <= 9


def test_a_constant_shows_no_noise_in_three_calls():
    noise, calls = measured(lambda x: 0 * x.sum() + 5, seed=0)
    assert noise.size == 0
    assert calls == 3


@every_seed
@pytest.mark.parametrize("amplitude", [1e-10, 1e-7, 1e-4])
def test_added_noise_is_covered_and_not_overstated(amplitude, seed):
    generator = torch.Generator().manual_seed(seed)

    def loss(x):
        return quadratic(x) + amplitude * (2 * torch.rand((), generator=generator).item() - 1)

    noise, _ = measured(loss, seed)
    # Two values differ by at most twice the amplitude.
    assert amplitude <= noise.size <= SAFETY * 2 * amplitude
    assert not noise.ambiguous


@every_seed
@pytest.mark.parametrize("grain", [2.0**-30, 2.0**-15, 2.0**-4])
def test_values_rounded_to_a_grain_are_covered_and_not_overstated(grain, seed):
    def loss(x):
        exact = quadratic(x)
        return with_value(exact, (exact / grain).round() * grain)

    noise, calls = measured(loss, seed)
    # Each value is off by at most half a grain. The move grows fourfold, so a jump may be four.
    assert grain / 2 <= noise.size <= 4 * grain
    assert not noise.ambiguous
    assert calls <= NOISE_CALLS


@every_seed
def test_a_gradient_of_the_wrong_sign_is_not_taken_for_noise(seed):
    noise, _ = measured(lambda x: with_value(-x.sum(), x.sum()), seed)
    assert noise.ambiguous
