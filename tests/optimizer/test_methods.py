"""The ``method`` argument: which steps each choice takes, and which options it refuses."""

import copy

import pytest
import torch

from torch_ufgm import UFGM, TensorBoardMonitor, UFGMWarning, constraints

from support.logs import read
from support.problems import SVM, Counted, parameter, svm_optimum

OPTIMUM = svm_optimum()[0]


@pytest.mark.parametrize(
    ("options", "spelt_out"),
    [
        ({}, {"restart": False, "L0": 1}),
        ({"L0": 7.0}, {"restart": False}),
        ({"optimal_value": OPTIMUM}, {"L0": 1}),
        ({"optimal_value": OPTIMUM, "restart": False}, {"L0": 1}),
    ],
    ids=["Algorithm 1", "with L0", "Algorithm 2", "Algorithm 1 with a known optimum"],
)
def test_textbook_takes_the_steps_that_follow_the_transcription(options, spelt_out):
    """``method/steps/test_paper.py`` holds the spelt-out options against the paper."""
    textbook, reference = SVM(method="textbook", **options), SVM(memory=0, **options, **spelt_out)
    for _ in range(40):
        textbook = copy.deepcopy(textbook)
        assert torch.equal(textbook.steps(1).point(), reference.steps(1).point())


def test_textbook_does_not_restart_once_its_optimal_value_is_refuted():
    svm = SVM(method="textbook", optimal_value=OPTIMUM + 5, restart=True)
    with pytest.warns(UFGMWarning, match="below optimal_value"):
        restarts = svm.steps(60).optimizer.status.restarts
    assert copy.deepcopy(svm).steps(60).optimizer.status.restarts == restarts


def leaders(optimizer, closure, folder):
    with TensorBoardMonitor(optimizer, folder):
        assert optimizer.minimize(closure, 1000).outcome == "certified"
    return [tag for tag in read(folder) if tag.startswith("leader/")]


@pytest.mark.parametrize(
    "term",
    [
        lambda w: (1 - w).relu().sum(),
        lambda w: w.exp().sum(),
        lambda w: constraints.at_least(w.sum(), 1.0),
    ],
    ids=["kinks", "smooth", "constraint"],
)
def test_restarted_certifies_by_the_papers_step_alone(term, tmp_path):
    w = parameter([0.0] * 6)
    closure = Counted(lambda: term(w) + (w * torch.arange(1, 7)).square().sum())
    assert leaders(UFGM([w], method="restarted"), closure, tmp_path) == ["leader/paper"]


@pytest.mark.parametrize("method", ["restarted", "textbook"])
def test_the_papers_methods_take_no_stochastic_step(method):
    svm = SVM(method=method)
    with pytest.warns(UFGMWarning, match="has changed"):
        for k in range(12):
            svm.optimizer.step(Counted(lambda k=k: (1 + k) * svm.loss()))
            assert svm.optimizer.status.L > 0  # stochastic steps report NaN
    svm.loss().backward()
    with pytest.raises(TypeError, match="needs a closure"):
        svm.optimizer.step()


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("textbook", "memory", 8),
        ("textbook", "restart", True),
        ("textbook", "stochastic", True),
        ("restarted", "restart", False),
        ("restarted", "memory", 0),
        ("restarted", "stochastic", True),
    ],
)
def test_an_option_that_contradicts_the_method_is_named(method, name, value):
    message = f'{name}={value} contradicts method="{method}"'
    with pytest.raises(ValueError, match=message):
        SVM(method=method, **{name: value})
    with pytest.raises(ValueError, match=message):
        SVM(method=method).optimizer.warm_restart(**{name: value})


@pytest.mark.parametrize("method", ["paper", None, 1, ["auto"]])
def test_an_unknown_method_lists_the_choices(method):
    with pytest.raises(ValueError, match='"auto", "restarted" or "textbook"'):
        SVM(method=method)


def test_warm_restart_gives_the_old_spelling_a_memory_with_the_restarted_method():
    svm = SVM(memory=0, restart=False, L0=1)
    svm.optimizer.warm_restart(method="restarted")
    assert svm.minimize(400).outcome == "certified"


def test_warm_restart_changes_the_method_both_ways():
    svm = SVM(memory=24, restart=True)
    svm.optimizer.warm_restart(method="textbook")
    assert torch.equal(svm.steps(10).point(), SVM(method="textbook").steps(10).point())
    svm.optimizer.warm_restart(method="auto")
    assert svm.minimize(300).outcome == "certified"
