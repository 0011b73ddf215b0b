"""``explain()`` says what was recognised, what stood in the way, and what to write instead."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.checkpoint import checkpoint

from reading.problem import T, X, Y, explained, hinge, run, squares
from torch_ufgm import UFGM, TensorBoardMonitor
from torch_ufgm.reading.penalties.extraction import TermFinder
from torch_ufgm.reading.verification import Verifier
from torch_ufgm.reading.watching import recorder

from support.problems import Counted, parameter, said_by

pytestmark = pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")


def svm(w):
    return hinge(w) + w @ w


def test_what_was_recognised():
    assert explained(lambda w: svm(w) + 3 * w.abs().sum()).splitlines() == [
        "Recognised:",
        "",
        "- 1 kink written as relu, with 60 entries",
        "- an L1 term of weight 3 on parameter 0",
        "- a ridge of weight 2 on parameter 0",
    ]


def pinball_by_weights(w):
    r = X @ w - T
    return ((0.3 - (r < 0).double()).abs() * r.abs()).sum()


def positive_hinges(w):
    m = 1 - Y * (X @ w)
    return m[(m > 0) & (Y > 0)].sum()


def hinge_by_numpy(w):
    m = 1 - Y * (X @ w)
    return m[m.detach().numpy() > 0].sum()


@pytest.mark.parametrize(
    ("loss", "obstacle", "advice"),
    [
        (lambda w: (1 - (X @ w).erfinv()).relu().sum() + w @ w, "erfinv", "weight_decay"),
        (lambda w: (X @ w - T).clamp(-1, 1).abs().sum(), "two bounds", "one-sided clamp"),
        (
            lambda w: squares(w) + torch.nn.functional.softplus(w, -1).sum() + w @ w,
            "beta=-1",
            "prox",
        ),
        (lambda w: (X @ w - T).abs().topk(5).values.sum(), "topk", "nonsmooth"),
        (lambda w: squares(w) + w @ w.sign(), "sign", "abs"),
        (pinball_by_weights, "mul with a mask", "relu"),
        (positive_hinges, "index with a mask", "relu"),
        (lambda w: hinge_by_numpy(w) + w @ w, "NumPy", "clamp"),
        (lambda w: hinge_by_numpy(w) + squares(w) + w @ w, "a constant of index", "clamp"),
        (
            lambda w: squares(w) + w.abs().sum() / (1 + w.norm().item()),
            "weights differ",
            "constants",
        ),
        (lambda w: squares(w) + w.view(4, 3)[1:].norm("nuc"), "singular values", "whole parameter"),
        (lambda w: squares(w) + (X @ w).std(), "The kink in std", "norm"),
        (lambda w: checkpoint(svm, w, use_reentrant=False), "checkpointing", "prox hooks"),
        (lambda w: ((X @ w + 1).relu() - T).square().sum(), "activation", "prox hooks"),
    ],
)
def test_what_stood_in_the_way(loss, obstacle, advice):
    text = explained(loss, start=0.01)
    assert obstacle in text and advice in text, text


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"smoothing": False}, "smoothing=False"),
        ({"method": "textbook"}, "as it is written"),
        ({"stochastic": True}, "Stochastic steps"),
        ({"prox": lambda z, step: z}, "is not known"),
    ],
)
def test_options_that_stand_in_the_way(options, reason):
    assert reason in explained(svm, **options)


def test_before_the_first_step():
    assert "not been read yet" in UFGM([parameter([0.0])]).explain()


def test_a_test_that_fails_at_the_result_is_named_and_lasts_until_a_warm_restart():
    def loss():
        """The branch lies beyond the first test points."""
        fit = ((X @ w - 1e4 * T).square().sum() + w @ w) / 1e4
        excess = w.norm() - 1e3
        return fit + excess.square() / 1e4 if excess.item() > 0 else fit

    w = parameter(np.zeros(12))
    optimizer = UFGM([w], rtol=1e-6)
    said_by(optimizer, loss)
    assert "until warm_restart" in optimizer.explain() and "pow" in optimizer.explain()
    optimizer.warm_restart()
    optimizer.step(Counted(lambda: svm(w)))
    assert "a ridge of" in optimizer.explain()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (TermFinder, "terms"),
        (Verifier, "_judge"),
        (Verifier, "confirm"),
        (recorder, "checked_site"),
    ],
)
def test_a_failure_inside_the_reader_does_not_reach_the_user(owner, name, monkeypatch, errors):
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    result = run(svm, max_evals=1000, eps=1e-3)
    assert result.status.outcome == "certified" and "1 kink" not in result.text
    assert "In the way" in result.text and "ZeroDivisionError" in errors[0]
    errors.clear()


def test_tensorboard_shows_the_same_text(tmp_path):
    w = parameter(np.zeros(12))
    optimizer = UFGM([w])
    with TensorBoardMonitor(optimizer, tmp_path):
        said_by(optimizer, lambda: squares(w) + w.abs().sum() + w @ w + w.cos().sum(), 30)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("ufgm/recognised/text_summary")
    assert event.tensor_proto.string_val[0].decode() == optimizer.explain()
    assert "Recognised" in optimizer.explain() and "cos" in optimizer.explain()


def test_the_tests_cost_eight_calls():
    """Four before the run and three before the certificate. The eighth repeats the start."""
    observed = []
    w = parameter(np.zeros(12))
    optimizer = UFGM([w])
    oracle = optimizer._current_session().oracle
    observe = oracle.observe
    oracle.observe = lambda *arguments: observed.append(1) or observe(*arguments)
    assert optimizer.minimize(Counted(lambda: svm(w))).outcome == "certified"
    assert len(observed) == 7
