"""What ``TensorBoardMonitor`` logs, and when."""

import pytest
from torch.utils.tensorboard import SummaryWriter

from torch_ufgm import TensorBoardMonitor, prox

from support.logs import read
from support.problems import SVM


def test_the_log_follows_the_status_and_costs_no_call(tmp_path):
    svm = SVM(prox.ElasticNet(6.0, 1.0))
    svm.optimizer.param_groups[1]["name"] = "intercept"
    TensorBoardMonitor(svm.optimizer, tmp_path)
    status, log = svm.minimize(), read(tmp_path)
    assert status == SVM(prox.ElasticNet(6.0, 1.0)).minimize()
    for name in ("objective", "lower_bound", "gap", "L", "evaluations", "backtracks", "restarts"):
        assert log[f"ufgm/{name}"][-1].value == pytest.approx(getattr(status, name))
    assert {event.step for event in log["ufgm/L"]} == set(range(1, status.iteration + 1))
    assert log["sparsity/group_0"][-1].value == (svm.w == 0).float().mean() > 0
    assert log["sparsity/intercept"][-1].value == 0


def test_interval_and_closing(tmp_path):
    svm = SVM(None)
    with TensorBoardMonitor(svm.optimizer, tmp_path, every=4):
        svm.steps(10)
    svm.steps(4)
    log = read(tmp_path)
    assert [event.step for event in log["ufgm/objective"]] == [4, 8, 10]
    assert "ufgm/gap" not in log  # it is unknown


def test_a_given_writer_stays_open(tmp_path):
    svm, writer = SVM(), SummaryWriter(tmp_path)
    with TensorBoardMonitor(svm.optimizer, writer):
        svm.steps(2)
    assert writer.all_writers is not None
    assert len(read(tmp_path)["ufgm/L"]) == 2
    with pytest.raises(ValueError, match="every"):
        TensorBoardMonitor(svm.optimizer, writer, every=0)
    writer.close()


def test_the_charts_and_the_options(tmp_path):
    svm = SVM(prox.Ridge(1e-3), eps=1e-4)
    with TensorBoardMonitor(svm.optimizer, tmp_path):
        status = svm.minimize()
    log = read(tmp_path)
    first, bounds = log["bracket/objective"][0].value, log["bracket/lower_bound"]
    assert min(event.value for event in log["ufgm/lower_bound"]) < -first
    assert all(event.value > -first for event in bounds)
    assert bounds[-1].value == pytest.approx(status.lower_bound)
    last = log["by_calls/log10_gap"][-1]
    assert (last.step, 10**last.value) == (status.evaluations, pytest.approx(status.gap, 1e-4))
    (file,) = tmp_path.iterdir()
    assert all(
        text in file.read_bytes()
        for text in (b"_hparams_", b"max_violation", b"Ridge(l1=0.0, l2=0.001)")
    )


def test_the_log_shows_which_kind_of_step_leads(tmp_path):
    svm = SVM()
    with TensorBoardMonitor(svm.optimizer, tmp_path):
        svm.steps(6)
    first, then = (read(tmp_path)[f"leader/{name}"] for name in ("quasi_newton", "paper"))
    assert (first[0].value, first[-1].value, then[-1].value) == (1, 0, 1)
