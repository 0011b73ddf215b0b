"""Bad closures, bad options and awkward parameters: the right answer, or a clear error."""

import math

import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, UFGMWarning, prox
from torch_ufgm.method.oracle.memory import Memory

from support.problems import SVM, Counted, parameter, svm_optimum

MODES = {"default": {}, "no memory": {"memory": 0}, "algorithm 1": {"memory": 0, "restart": False}}
every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


@every_mode
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_at_any_call_loses_nothing(mode, error):
    reference = SVM(**mode).steps(10)
    for failing in range(1, reference.closure.calls + 1):
        svm = SVM(**mode)

        def loss(svm=svm, failing=failing):
            if svm.closure.calls == failing:
                raise error
            return svm.loss()

        svm.closure = Counted(loss)
        while svm.optimizer.status.iteration < 10:
            before = svm.point()
            try:
                svm.steps(1)
            except error:
                assert torch.equal(svm.point(), before)
        assert svm.closure.calls > failing
        if mode and error is KeyboardInterrupt:
            assert torch.equal(svm.point(), reference.point())
        elif mode:  # the trial that raised is skipped
            assert svm.optimizer.status.objective < 1.5 * reference.optimizer.status.objective
        else:
            assert svm.minimize().objective == pytest.approx(svm_optimum()[0], abs=1e-6)


def test_an_interrupt_inside_the_memory_leaves_no_false_cut(monkeypatch):
    svm = SVM(memory=4).steps(10)
    before = svm.point()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Memory, "commit", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        svm.steps(1)
    assert torch.equal(svm.point(), before)
    assert svm.steps(50).optimizer.status.lower_bound <= svm_optimum()[0] + 1e-9


@pytest.mark.parametrize("mode", [{}, {"memory": 2}, {"memory": 0}])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, "gradient"])
def test_a_non_finite_trial_backtracks(mode, bad):
    x = parameter([10.0, -3.0])

    def loss():
        value = (x - 1).square().sum()
        if x.norm() < 11 and x[0] > 0.5:
            return value
        return value + (x - x.detach()).sqrt().sum() if bad == "gradient" else value + bad

    status = UFGM([x], L0=1e-3, **mode).minimize(Counted(loss))
    assert status.objective < 1e-6
    assert status.backtracks > 5


def test_a_non_finite_start_is_an_error_that_can_be_mended():
    x = parameter([-1.0])
    optimizer, closure = UFGM([x]), Counted(lambda: (x - x.log()).sum())
    with pytest.raises(ValueError, match="not finite at the current parameters"):
        optimizer.step(closure)
    assert x.item() == -1
    x.data.fill_(50)
    assert optimizer.minimize(closure).objective == pytest.approx(1, abs=1e-6)


def test_a_loss_that_is_finite_only_at_the_start_ends_with_a_warning():
    x = parameter([0.0])
    closure = Counted(lambda: x.sum() + (0 if x.item() == 0 else math.nan))
    with (
        pytest.warns(UFGMWarning, match="ended stalled.*not finite"),
        pytest.warns(UFGMWarning, match="no useful step"),
    ):
        assert UFGM([x]).minimize(closure).outcome == "stalled"
    assert (x.item(), closure.calls < 260) == (0, True)


@every_mode
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_objective_is_reported(mode, dtype):
    x = parameter([1.0, 2.0], dtype)
    with pytest.raises(RuntimeError, match="unbounded below"):
        UFGM([x], **mode).minimize(Counted(lambda: x[0].abs() - x[1]), 1000)
    assert x.isfinite().all()


@every_mode
def test_a_wrong_gradient_is_reported(mode):
    x = parameter([1.0, 2.0])
    closure = Counted(lambda: (2 * x.square().detach() - x.square()).sum())
    with (
        pytest.warns(UFGMWarning, match="ended stalled.*gradient is not the derivative"),
        pytest.warns(UFGMWarning, match="contradict"),
    ):
        status = UFGM([x], prox=prox.Box(-5, 5), **mode).minimize(closure, 5000)
    assert (status.outcome, status.gap) == ("stalled", math.inf)


@pytest.mark.parametrize(
    ("closure", "cause"),
    [
        (lambda x: x.sum(), "must call loss.backward"),
        (lambda x: x.sum().backward(), "must return the loss"),
        (lambda x: (x.sum().backward(), x)[1], "one real number"),
    ],
)
def test_a_broken_closure_is_named(closure, cause):
    x = parameter([1.0, 2.0])
    with pytest.raises((RuntimeError, TypeError, ValueError), match=cause):
        UFGM([x]).step(lambda: closure(x))


def test_a_closure_may_return_a_float():
    svm = SVM()
    assert svm.optimizer.minimize(lambda: svm.closure().item()).outcome == "certified"


def test_awkward_parameters(device):
    goal = torch.arange(6.0, dtype=torch.float64, device=device).reshape(2, 3)
    transposed = torch.zeros_like(goal.T.contiguous()).T.requires_grad_()
    scalar, unused, empty = (parameter(v, device=device) for v in (0.0, [2.0], []))
    frozen = torch.ones(2, device=device, dtype=torch.float16)
    table = torch.nn.Embedding(3, 1, sparse=True, device=device, dtype=torch.float64)
    row = torch.tensor([1], device=device)
    groups = [
        {"params": [transposed, scalar, unused, empty, table.weight]},
        {"params": []},
        {"params": [frozen], "prox": prox.L1(1.0)},
    ]

    def loss():
        return (transposed - goal).abs().sum() + (scalar - 3).abs() + (table(row) - 4).abs().sum()

    assert UFGM(groups).minimize(Counted(loss)).objective < 1e-6
    assert not transposed.is_contiguous()
    assert (unused.item(), frozen.tolist()) == (2, [1, 1])


@pytest.mark.parametrize(
    ("dtypes", "cause"),
    [
        ([torch.float16], "half precision"),
        ([torch.bfloat16], "half precision"),
        ([torch.complex64], "view_as_complex"),
        ([torch.float32, torch.float64], "share a dtype"),
    ],
)
def test_unsupported_parameters_are_refused(dtypes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        UFGM([parameter([1.0], dtype) for dtype in dtypes])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("eps", value) for value in (0, -1, math.nan, "small")],
        *[("memory", value) for value in (-1, 2.5, "all", True)],
        *[("rtol", -1), ("rtol", 1), ("L0", 0), ("radius", -1), ("optimal_value", math.inf)],
        *[("restart", "yes"), ("process_group", "world"), ("projection", 3)],
    ],
)
def test_invalid_options_fail_in_the_constructor(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        UFGM([parameter([1.0])], **{name: value})


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("momentum", "its own momentum"),
        ("eps", "whole optimizer"),
        ("projecton", "did you mean 'projection'"),
    ],
)
def test_an_invalid_group_is_refused_and_the_run_goes_on(key, cause):
    svm = SVM().steps(3)
    with pytest.raises(ValueError, match=cause):
        svm.optimizer.add_param_group({"params": [parameter([1.0])], key: 0.1})
    assert torch.equal(svm.steps(3).point(), SVM().steps(6).point())


def test_what_cannot_work_says_why():
    svm = SVM(dtype=torch.float32)
    with pytest.raises(TypeError, match=r"(?s)needs a closure.*def closure"):
        svm.optimizer.step()
    with pytest.raises(KeyError, match="no learning rate"):
        torch.optim.lr_scheduler.StepLR(svm.optimizer, 10)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(svm.loss()).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(svm.optimizer, lambda: scaler.scale(svm.loss()).backward())
    assert svm.steps(1).optimizer.status.iteration == 1


@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_autocast_around_the_step_sees_fresh_weights_and_proves_nothing():
    torch.manual_seed(0)
    model, X = torch.nn.Linear(5, 1), torch.randn(100, 5)
    target = X @ torch.randn(5, 1) + 0.1 * torch.randn(100, 1)
    optimizer = UFGM(model.parameters(), prox=prox.Ridge(1e-3))

    def loss():
        output = model(X)
        assert output.dtype == torch.bfloat16
        return (output.float() - target).square().mean()

    with torch.autocast("cpu", torch.bfloat16):
        status = optimizer.minimize(Counted(loss), 2000)
        assert torch.is_autocast_enabled("cpu")
    assert status.outcome != "certified"
    assert (model(X) - target).square().mean() < 0.02


def test_a_prox_of_the_wrong_shape_is_named():
    x = parameter(np.ones(3))
    with pytest.raises(ValueError, match="must return a tensor of shape"):
        UFGM([x], projection=lambda z: z.sum()).step(Counted(x.sum))
