"""How ``stochastic="auto"`` tells a fixed closure from batches, whatever else the loop does."""

import pytest
import torch
import torch.nn.functional as F

from torch_ufgm import UFGM, UFGMWarning

from support.problems import Counted

SIZES = {"small": 1, "large": 5000}  # outputs; the second makes 45,000 entries


class Ridge:
    """A ridge regression with two matrices, whose optimum has a formula."""

    def __init__(self, outputs, **options):
        torch.manual_seed(0)
        self.X = torch.randn(20, 8, dtype=torch.float64)
        self.Y = 100 * torch.randn(20, outputs, dtype=torch.float64)
        self.A = torch.zeros(8, outputs, dtype=torch.float64, requires_grad=True)
        self.b = torch.zeros(1, outputs, dtype=torch.float64, requires_grad=True)
        self.optimizer = UFGM([self.A, self.b], rtol=1e-6, weight_decay=2.0, **options)

    def loss(self, rows=slice(None)):
        return (self.X[rows] @ self.A + self.b - self.Y[rows]).square().sum()

    def forgetful(self):
        loss = self.loss()
        loss.backward()
        return loss

    def tidy(self):
        self.optimizer.zero_grad()
        return self.forgetful()

    def optimum(self):
        Z = F.pad(self.X, (0, 1), value=1.0)
        best = torch.linalg.solve(Z.T @ Z + torch.eye(9), Z.T @ self.Y)
        return ((Z @ best - self.Y).square().sum() + best.square().sum()).item()


HABITS = {
    "zero_grad in place": lambda fit, _: fit.optimizer.zero_grad(set_to_none=False),
    "logging the closure": lambda _, closure: closure().item(),
    "logging the gradient": lambda fit, _: torch.nn.utils.clip_grad_norm_([fit.A, fit.b], 1e30),
}


@pytest.mark.filterwarnings("ignore:Gradients that were accumulated")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", ["tidy", "forgetful"])
@pytest.mark.parametrize("habit", HABITS)
def test_a_full_batch_loop_is_certified(habit, kind, size):
    fit = Ridge(SIZES[size])
    closure = getattr(fit, kind)
    for _ in range(30):
        fit.optimizer.step(closure)
        HABITS[habit](fit, closure)
    assert fit.optimizer.status.outcome == "certified"
    assert fit.optimizer.status.objective == pytest.approx(fit.optimum(), rel=1e-6)


@pytest.mark.parametrize("size", SIZES)
def test_the_first_step_returns_the_loss_and_the_gradient_at_its_iterate(size):
    fit = Ridge(SIZES[size])
    before = fit.loss().item()
    assert fit.optimizer.step(fit.tidy).item() == pytest.approx(fit.loss().item(), rel=1e-12)
    assert fit.loss() < before
    torch.testing.assert_close(fit.A.grad, torch.autograd.grad(fit.loss(), fit.A)[0])


@pytest.mark.parametrize("size", SIZES)
def test_a_start_that_is_not_finite_is_an_error(size):
    fit = Ridge(SIZES[size])
    with pytest.raises(ValueError, match="not finite"):
        fit.optimizer.step(Counted(lambda: (fit.A + fit.b).log().sum()))


def test_an_edit_after_the_first_step_is_the_new_start():
    fit, fresh = Ridge(SIZES["large"]), Ridge(SIZES["large"], stochastic=False)
    fit.optimizer.step(fit.tidy)
    for each in (fit, fresh):
        each.A.data.fill_(1.0)
        each.b.data.zero_()
        each.optimizer.step(each.tidy)
    assert torch.equal(fit.A, fresh.A)


@pytest.mark.parametrize("size", SIZES)
def test_accumulating_over_all_the_data_is_not_taken_for_a_fixed_closure(size):
    """The closure is the same at every step, but it holds only half of the loss."""
    fit = Ridge(SIZES[size])
    with pytest.warns(UFGMWarning, match="has changed"):
        for _ in range(300):
            fit.optimizer.zero_grad()
            fit.loss(slice(10)).backward()
            fit.optimizer.step(Counted(lambda: fit.loss(slice(10, None))))
    penalty = fit.A.square().sum() + fit.b.square().sum()
    assert (fit.loss() + penalty).item() == pytest.approx(fit.optimum(), rel=1e-2)


@pytest.mark.parametrize("size", SIZES)
def test_a_closure_that_changed_once_gets_the_line_search_back(size):
    fit = Ridge(SIZES[size])
    fit.optimizer.step(Counted(lambda: fit.loss(slice(10))))
    with pytest.warns(UFGMWarning, match="has changed"):
        for _ in range(6):
            fit.optimizer.step(fit.tidy)
    assert fit.optimizer.status.L > 0  # stochastic steps report NaN


@pytest.mark.filterwarnings("ignore:Gradients that were accumulated")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("zeroes", [False, True], ids=["no zero_grad", "zero_grad in the loop"])
@pytest.mark.parametrize("logs", [1, 2])
def test_logging_does_not_keep_a_closure_that_changed_once_on_stochastic_steps(logs, zeroes, size):
    fit = Ridge(SIZES[size])
    fit.optimizer.step(Counted(lambda: fit.loss(slice(10))))
    with pytest.warns(UFGMWarning, match="has changed"):
        for _ in range(6):
            if zeroes:
                fit.optimizer.zero_grad()
            for _ in range(logs):
                fit.forgetful()
            fit.optimizer.step(fit.forgetful)
    assert fit.optimizer.status.L > 0  # stochastic steps report NaN


@pytest.mark.parametrize("stochastic", ["auto", True])
def test_minimize_drops_the_gradients_that_it_finds(stochastic):
    fit, fresh = (Ridge(1, stochastic=stochastic) for _ in range(2))
    fit.A.grad = torch.randn_like(fit.A)
    for each in (fit, fresh):
        each.optimizer.minimize(each.forgetful, 200)
    assert torch.equal(fit.A, fresh.A)
