"""The examples and the manual's code run, from the checkout and from an installed package."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import classification
from sklearn.datasets import dump_svmlight_file
from test_monitor import read

ROOT = Path(__file__).parent.parent


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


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


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    litter = shutil.ignore_patterns(".venv*", ".git", ".*_cache", "build", "*.egg-info", "runs")
    return shutil.copytree(ROOT, tmp_path / "copy", ignore=litter)


def test_the_source_distribution_has_all_that_its_tests_need(copy, tmp_path):
    build = f"from setuptools import build_meta; build_meta.build_sdist({str(tmp_path)!r})"
    call(sys.executable, "-c", build, cwd=copy)
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        packed = {Path(*Path(name).parts[1:]) for name in archive.getnames()}
    needed = (
        path for folder in ("tests", "examples", "docs") for path in (copy / folder).rglob("*")
    )
    assert {path.relative_to(copy) for path in needed if "__pycache__" not in path.parts} <= packed


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_readme(source, copy, tmp_path):
    site, pip = tmp_path / "site", (sys.executable, "-m", "pip")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        call(*pip, "wheel", *offline, "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        author = ("-c", "user.name=test", "-c", "user.email=test@example.com")
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            call("git", *command, cwd=copy)
        package = f"git+{copy.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)
    code = code_in(ROOT / "README.md") + "\nimport torch_ufgm; print(torch_ufgm.__file__)"
    printed = call(
        sys.executable, "-c", code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)}
    )
    assert printed.startswith("certified")
    assert str(site) in printed
    assert (site / "torch_ufgm" / "py.typed").exists()
