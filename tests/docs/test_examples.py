"""The examples and the manual's code run."""

import re
import runpy
import sys

import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file

from docs.pages import code_in
from support.logs import read
from support.paths import ROOT
from support.problems import classification


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run
    torch.set_default_dtype(torch.float32)


def figure(label, text):
    return float(re.search(rf"{label}\s+(\S+?),?\s", text)[1])


def test_train_svm(run, tmp_path):
    printed = run("train_svm.py", "--logdir", tmp_path)
    assert printed.startswith("certified")
    assert figure("certified gap", printed) <= 1e-6 * figure("objective", printed)
    assert figure("test accuracy", printed) > 0.9
    assert read(tmp_path)["ufgm/objective"][-1].value == pytest.approx(figure("objective", printed))


def test_train_svm_by_the_papers_step(run):
    printed = run("train_svm.py", "--method", "restarted")
    assert printed.startswith("certified")
    printed = run("train_svm.py", "--method", "textbook", "--max-evals", 100)
    assert printed.startswith("budget") and "as expected" in printed
    assert "certified gap  none" in printed


@pytest.mark.parametrize(
    ("option", "value"), [("--ridge", "nan"), ("--ridge", -1), ("--rtol", 1), ("--max-evals", 0)]
)
def test_train_svm_names_a_number_that_is_out_of_range(option, value, run, capsys):
    with pytest.raises(SystemExit):
        run("train_svm.py", option, value)
    assert f"error: {option} must" in capsys.readouterr().err


def test_the_demo_sets_the_three_methods_side_by_side(run, tmp_path):
    """With the Makefile's own arguments. A warning about the budget would fail it."""
    arguments = re.search(r"examples/train_svm.py (.*)", (ROOT / "Makefile").read_text())[1]
    printed = run("train_svm.py", *arguments.split(), "--logdir", tmp_path)
    lines = printed.split("\n\n")[0].splitlines()
    table = {label: cells for label, *cells in (line.rsplit(maxsplit=3) for line in lines)}
    assert table["method"] == ["auto", "restarted", "textbook"]
    assert table["outcome"] == ["certified", "certified", "budget"] and "as expected" in printed
    assert table["certified gap"][-1] == "none"
    auto, restarted, textbook = map(float, table["objective"])
    assert restarted == pytest.approx(auto, rel=1e-6) and textbook > auto
    for column, method in enumerate(table["method"]):
        curve = read(tmp_path / method)["by_calls/objective"]
        assert curve[0].value > curve[-1].value
        assert curve[-1].value == pytest.approx(float(table["objective"][column]), rel=1e-3)
        assert curve[-1].step == pytest.approx(int(table["closure calls"][column]), rel=0.05)


def test_train_svm_on_a_file(run):
    X, y = classification(rows=200)
    dump_svmlight_file(X, 1 + (y > 0), "labels_1_2.txt")
    assert figure("test accuracy", run("train_svm.py", "--data", "labels_1_2.txt")) > 0.7
    with pytest.raises(SystemExit):
        run("train_svm.py", "--data", "missing.txt")


@pytest.mark.parametrize("density", [0.05, 1.0])
def test_train_svm_with_several_classes(run, density):
    rng, y = np.random.default_rng(0), np.arange(300) % 3
    X = (rng.random((300, 200)) < density) * rng.random((300, 200))
    X[np.arange(300), y] = 2.0
    dump_svmlight_file(X, y + 1, "classes.txt")
    printed = run("train_svm.py", "--data", "classes.txt", "--rtol", "1e-3")
    assert printed.startswith("certified") and figure("test accuracy", printed) > 0.9


def test_deblurring(run):
    printed = run("deblurring.py", "--size", 48)
    assert printed.startswith("certified")
    assert figure("error before", printed) > 1.5 * figure(", after", printed)


def test_applications(run):
    printed = run("portfolio.py")
    assert printed.startswith("certified") and figure(", risk", printed) == 0.6
    assert figure("largest error", run("mixed_regression.py")) < 0.05
    assert figure("violated by", run("spectrahedron.py")) < 1e-4
    assert figure("test accuracy", run("kernel_svm.py")) > 0.9
    assert "[3, 17, 29]" in run("group_selection.py")


@pytest.mark.parametrize(
    "page", [page for page in sorted(ROOT.glob("docs/*.md")) if code_in(page)], ids=lambda p: p.name
)
def test_the_manual(page, run):
    """Each page goes on from the README's example."""
    names = {}
    exec(code_in(ROOT / "README.md"), names)
    assert names["status"].outcome == "certified"
    exec(code_in(page), names)
