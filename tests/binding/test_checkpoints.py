"""A run that is saved and loaded goes on bit for bit. A foreign checkpoint is refused."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torch_ufgm import UFGM, prox

from support.problems import SVM, Counted, parameter, svm_optimum

MODES = {
    "default": {},
    "small memory": {"memory": 3},
    "float32": {"dtype": torch.float32},
    "algorithm 1": {"memory": 0, "restart": False, "L0": 1},
    "algorithm 2": {"memory": 0, "optimal_value": 10.0, "L0": 1},
    "no memory": {"memory": 0},
    "l1 and radius": {"op": prox.L1(1.0), "radius": 9},
    "lambdas": {"op": lambda z, step: z / (1 + step), "projection": None},
    "lambda projection": {"projection": lambda z: z.clamp(-0.5, 0.5)},
    "entropy": {"op": None, "geometry": prox.Entropy()},
}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file)


def reloaded(svm, **mode):
    fresh = SVM(**mode)
    fresh.w.data.copy_(svm.w)
    fresh.b.data.copy_(svm.b)
    fresh.optimizer.load_state_dict(through_a_file(svm.optimizer.state_dict()))
    return fresh


@pytest.mark.filterwarnings("ignore:A prox has no value")
@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_a_run_continues_bit_for_bit_from_any_step(mode, device):
    plain, hopping = SVM(device=device, **mode), SVM(device=device, **mode)
    for _ in range(35):
        hopping = reloaded(hopping, device=device, **mode)
        assert repr(hopping.optimizer.status) == repr(plain.optimizer.status)
        assert torch.equal(hopping.steps(1).point(), plain.steps(1).point())


@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_a_minibatch_run_continues_bit_for_bit():
    plain, hopping = SVM(), SVM()
    for step in range(12):
        hopping = reloaded(hopping)
        for svm in (plain, hopping):
            svm.optimizer.step(Counted(lambda svm=svm, step=step: (1 + step % 3) * svm.loss()))
        assert torch.equal(hopping.point(), plain.point())


def test_a_checkpoint_shares_nothing_with_a_live_run():
    source = SVM().steps(5)
    state, at_save = source.optimizer.state_dict(), source.point()
    source.steps(10)
    for _ in range(2):
        target = SVM()
        target.w.data, target.b.data = at_save[:-1].clone(), at_save[-1].clone()
        target.optimizer.load_state_dict(state)
        assert torch.equal(target.steps(10).point(), source.point())


def test_numbers_are_not_cast_to_the_parameters_dtype():
    svm = SVM(dtype=torch.float32, radius=1e50).steps(2)
    assert (
        '"radius": 1e+50'
        in reloaded(svm, dtype=torch.float32).optimizer.state_dict()["param_groups"][0]["run"]
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("steps", [0, 6])
def test_deepcopy_and_pickle(clone, steps):
    svm = SVM().steps(steps)
    twin = clone(svm)
    assert twin.w is not svm.w
    assert torch.equal(twin.steps(8).point(), svm.steps(8).point())


def test_a_different_penalty_after_loading_drops_the_certificate():
    svm = SVM()
    svm.minimize()
    status = reloaded(svm, op=prox.Ridge(0.1)).minimize()
    assert status.lower_bound - 1e-8 <= svm_optimum(l2=0.1)[0] <= status.objective + 1e-8


def newer():
    state = SVM().steps(2).optimizer.state_dict()
    state["param_groups"][0]["version"] = 99
    return state


def other(*sizes, optimizer=UFGM):
    return optimizer([{"params": [parameter([0.0] * size)]} for size in sizes]).state_dict()


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (newer, "format version 99"),
        (lambda: other(8), "mismatched groups"),
        (lambda: other(7, 1), "mismatched checkpoint"),
        (lambda: SVM(dtype=torch.float32).optimizer.state_dict(), "mismatched checkpoint"),
        (lambda: other(8, 1, optimizer=torch.optim.Adam), "not a UFGM checkpoint"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_changes_nothing(state, cause):
    svm = SVM().steps(4)
    with pytest.raises(ValueError, match=cause):
        svm.optimizer.load_state_dict(state())
    assert torch.equal(svm.steps(4).point(), SVM().steps(8).point())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_torch_distributed_checkpoint(tmp_path):
    def build():
        svm = SVM()
        model = torch.nn.ParameterDict({"w": svm.w, "b": svm.b})
        svm.w, svm.b = model["w"], model["b"]
        svm.optimizer = UFGM([{"params": [svm.w], "prox": prox.Ridge(1)}, {"params": [svm.b]}])
        return svm, model

    def states(svm, model):
        return dict(zip(("model", "optim"), get_state_dict(model, svm.optimizer), strict=True))

    (svm, model), (fresh, fresh_model) = build(), build()
    dcp.save(states(svm.steps(7), model), checkpoint_id=tmp_path)
    state = states(fresh, fresh_model)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        fresh_model,
        fresh.optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optim"],
    )
    assert torch.equal(fresh.steps(7).point(), svm.steps(7).point())
