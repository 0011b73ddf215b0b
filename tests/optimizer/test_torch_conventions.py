"""What PyTorch's users and trainers do out of habit works as with torch's optimizers."""

import importlib.metadata
import pickle

import pytest
import torch

import torch_ufgm
from torch_ufgm import UFGM, UFGMWarning, prox

from support.problems import SVM, Counted, parameter, svm_optimum


@pytest.mark.parametrize(
    ("op", "l1", "l2"), [(None, 0, 2), (prox.L1(1.0), 1, 2), (prox.Ridge(1), 0, 3)]
)
@pytest.mark.parametrize("in_group", [True, False])
def test_weight_decay_is_a_ridge(op, l1, l2, in_group):
    svm = SVM()
    groups = [{"params": [svm.w], "prox": op}, {"params": [svm.b], "weight_decay": 0}]
    groups[0] |= {"weight_decay": 2} if in_group else {}
    svm.optimizer = UFGM(groups, weight_decay=0 if in_group else 2)
    assert svm.minimize().objective == pytest.approx(svm_optimum(l1, l2)[0], abs=1e-6)
    svm.optimizer.param_groups[0]["weight_decay"] += 1
    assert svm.minimize().objective == pytest.approx(svm_optimum(l1, l2 + 1)[0], abs=1e-6)


def test_a_negative_weight_decay_is_refused():
    with pytest.raises(ValueError, match="weight_decay must not be negative"):
        UFGM([parameter([1.0])], weight_decay=-1)


def test_lr_is_ignored_with_one_warning():
    with pytest.warns(UFGMWarning, match="ignores lr") as caught:
        svm = SVM(lr=0.1)
    assert len(caught) == 1
    svm.optimizer.param_groups[0]["lr"] = 5.0
    assert torch.equal(svm.steps(5).point(), SVM().steps(5).point())


@pytest.mark.parametrize("key", ["constraint", "penalty", "regularizer"])
def test_an_operator_under_an_unknown_key_gets_a_warning(key):
    with pytest.warns(UFGMWarning, match=key):
        UFGM([{"params": [parameter([1.0])], key: prox.NonNegative()}])


def test_saving_and_loading_under_inference_mode():
    svm, plain = SVM().steps(2), SVM().steps(2)
    for run in (svm, plain):
        run.optimizer.warm_restart()
    with torch.inference_mode():
        svm.optimizer.state_dict()
    svm.steps(2)
    with torch.inference_mode():
        svm.optimizer.load_state_dict(svm.optimizer.state_dict())
    assert torch.equal(svm.steps(2).point(), plain.steps(4).point())


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_compiled_step(stochastic):
    svm, plain = SVM(stochastic=stochastic), SVM(stochastic=stochastic)
    step = torch.compile(lambda: svm.optimizer.step(svm.closure), backend="eager")
    for _ in range(3):
        step()
    assert torch.equal(svm.point(), plain.steps(3).point())


def test_parameter_names_and_users_own_state_survive():
    w, v = parameter([1.0]), parameter([1.0])
    optimizer, other = UFGM([("w", w)]), UFGM([v])
    optimizer.state[w]["note"] = 7
    optimizer.step(Counted(lambda: w @ w))
    other.load_state_dict(optimizer.state_dict())
    assert other.param_groups[0]["param_names"] == ["w"] and other.state[v] == {"note": 7}
    assert [*pickle.loads(pickle.dumps(other)).state.values()] == [{"note": 7}]


def test_the_gradient_left_behind_belongs_to_the_result():
    w, unused = parameter([0.0] * 3), parameter([0.0])
    optimizer, closure = UFGM([w, unused], prox=prox.L1(1.0)), Counted(lambda: (w - 2).pow(4).sum())
    for run in (optimizer.step, optimizer.minimize):
        run(closure)
        torch.testing.assert_close(w.grad, 4 * (w.detach() - 2) ** 3)
        assert unused.grad is None
        optimizer.zero_grad(set_to_none=False)  # which must not reach the optimizer's own copy


def test_the_version():
    assert torch_ufgm.__version__ == importlib.metadata.version("torch_ufgm")
