"""The source distribution is complete, and an installed package runs the README."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from docs.pages import code_in
from support.paths import ROOT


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
