"""What users stored with earlier releases opens, and goes on. Never regenerate the fixtures."""

import pickle

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torch_ufgm import UFGM, prox

from releases import runs_8b93f28, runs_c2848b7
from releases.runs_0c06c98 import PICKLED, RUNS
from support.operators import CASES, SHAPE
from support.paths import FIXTURES
from support.problems import SVM, classification

COUNTS = ("iteration", "evaluations", "restarts", "backtracks", "lower_bound", "outcome")
LATER = {"8b93f28": runs_8b93f28, "c2848b7": runs_c2848b7}
LATER_RUNS = [(commit, name) for commit, module in LATER.items() for name in module.RUNS]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def pickles():
    return pickle.loads((FIXTURES / "pickles_0c06c98.pkl").read_bytes())


def assert_goes_on(svm, saved, mode):
    assert {name: getattr(svm.optimizer.status, name) for name in COUNTS} == {
        name: saved[name] for name in COUNTS
    }
    status = svm.steps(1).optimizer.status
    assert status.lower_bound >= saved["lower_bound"] - 1e-9
    assert status.evaluations == saved["evaluations"] + svm.closure.calls
    eps, best = mode.get("eps", 1e-6), SVM(**mode | {"memory": 24, "restart": True}).minimize()
    assert svm.minimize(20_000).outcome == "certified"
    assert svm.optimizer.status.objective == pytest.approx(best.objective, abs=eps)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_keeps_its_bound_and_counts(name):
    saved, (mode, _) = torch.load(FIXTURES / "runs_0c06c98.pt")[name], RUNS[name]
    svm = SVM(**mode)
    svm.w.data, svm.b.data = saved["w"], saved["b"]
    svm.optimizer.load_state_dict(saved["optimizer"])
    assert_goes_on(svm, saved["status"], mode)


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_optimizer(name, pickles):
    svm = SVM()
    svm.optimizer, status = pickles["optimizers"][name]
    svm.w, svm.b = (group["params"][0] for group in svm.optimizer.param_groups)
    assert str(status).startswith("running")
    assert_goes_on(svm, vars(status), RUNS[name][0])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_with_the_default_memory():
    """Loading fills a fresh optimizer's state_dict, so that must keep its keys and shapes."""
    svm = SVM()
    model = torch.nn.ParameterDict({"w": svm.w, "b": svm.b})
    svm.w, svm.b = model["w"], model["b"]
    svm.optimizer = UFGM([{"params": [svm.w], "prox": prox.Ridge(1)}, {"params": [svm.b]}])
    weights, state = get_state_dict(model, svm.optimizer)
    saved = {"model": weights, "optim": state}
    dcp.load(saved, checkpoint_id=FIXTURES / "sharded_0c06c98")
    set_state_dict(
        model, svm.optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optim"]
    )
    status = svm.optimizer.status
    assert (status.iteration, status.evaluations) == (12, 29)
    assert_goes_on(svm, vars(status), {})


def test_pickled_operators(pickles):
    z = torch.tensor(np.random.default_rng(0).normal(size=SHAPE))
    operators = pickles["operators"]
    assert torch.equal(operators.pop("own").prox(z, 0.5), prox.L1(1.0).prox(z, 0.5))
    for name, op in operators.items():
        torch.testing.assert_close(op.prox(z, 0.5), CASES[name].op.prox(z, 0.5))
    for geometry in pickles["geometries"]:
        UFGM([{"params": [torch.ones(2, requires_grad=True)], "geometry": geometry}])


def test_pickled_estimators(pickles):
    X, _ = classification()
    for model, target, predictions in pickles["estimators"]:
        np.testing.assert_allclose(model.predict(X), predictions)
        assert model.set_params(warm_start=True).fit(X, target).n_iter_ == 1


def assert_finishes(fit, saved, name):
    """The counts and the bound are kept, and the run ends where a new one does."""
    status = fit.optimizer.status
    assert all(getattr(status, key) == saved[key] for key in (*COUNTS, "objective"))
    expected = type(fit)(name)
    expected.optimizer.warm_restart(stochastic=False, memory="auto", smoothing=True, restart=True)
    best = expected.optimizer.minimize(expected.closure)
    if name.startswith("stochastic"):
        for _ in range(300):
            fit.optimizer.step(fit.closure)
            assert fit.optimizer.status.objective < 1.1 * saved["objective"]
        assert fit.optimizer.status.objective < saved["objective"]
        return
    fit.optimizer.step(fit.closure)
    assert fit.optimizer.status.evaluations == saved["evaluations"] + fit.closure.calls
    assert fit.optimizer.status.gap < np.inf or saved["gap"] == np.inf
    if name == "Algorithm 1":  # it gets there long before it can prove it
        for _ in range(300):
            fit.optimizer.step(fit.closure)
        assert fit.optimizer.status.objective == pytest.approx(best.objective, abs=2e-3)
        return
    status = fit.optimizer.minimize(fit.closure)
    assert status.outcome == "certified" and status.lower_bound <= best.objective + 1e-4
    assert status.objective == pytest.approx(best.objective, abs=2 * status.target)


@pytest.mark.parametrize(("commit", "name"), LATER_RUNS)
def test_a_checkpoint_under_each_kind_of_step(commit, name):
    saved, fit = torch.load(FIXTURES / f"runs_{commit}.pt")[name], LATER[commit].Fit(name)
    for p, value in zip(fit.params, saved["params"], strict=True):
        p.data = value
    fit.optimizer.load_state_dict(saved["optimizer"])
    torch.testing.assert_close(fit.optimizer.multipliers, saved["multipliers"])
    assert_finishes(fit, saved["status"], name)


def pickles_of(commit):
    return pickle.loads((FIXTURES / f"pickles_{commit}.pkl").read_bytes())


@pytest.mark.parametrize(("commit", "name"), LATER_RUNS)
def test_a_pickle_under_each_kind_of_step(commit, name):
    fit = LATER[commit].Fit(name)
    fit.optimizer, status = pickles_of(commit)["optimizers"][name]
    assert_finishes(fit, vars(status), name)


@pytest.mark.parametrize("commit", LATER)
def test_later_operators_and_estimators(commit):
    pickles = pickles_of(commit)
    z = torch.tensor(np.random.default_rng(0).normal(size=SHAPE))
    for name, op in pickles["operators"].items():
        torch.testing.assert_close(op.prox(z, 0.5), CASES[name].op.prox(z, 0.5))
    test_pickled_estimators(pickles)
