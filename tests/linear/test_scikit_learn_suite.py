"""scikit-learn's own tests of its three estimators, from the installed package, run on ours."""

import os
import re
import subprocess
import sys
from pathlib import Path

import sklearn

MODULES = ["svm/tests/test_svm.py", "svm/tests/test_sparse.py", "svm/tests/test_bounds.py"]
MODULES += ["linear_model/tests/test_quantile.py"]
# Each test that may fail, and why. docs/linear.md lists the same differences.
DIFFERENCES = {
    "test_svm.py::test_linearsvc_parameters": "every penalty works with every loss here",
    "test_svm.py::test_linearsvc_crammer_singer": "only one class against the rest",
    "test_svm.py::test_crammer_singer_binary": "the same",
    "test_svm.py::test_dense_liblinear_intercept_handling": "the intercept is not penalised",
    "test_sparse.py::test_sparse_liblinear_intercept_handling": "the same",
    "test_svm.py::test_linear_svm_convergence_warnings": "the warning gives the gap, not Liblinear",
    "test_quantile.py::test_quantile_toy_example": "a fit within tol is not an exact vertex",
    "test_quantile.py::test_asymmetric_error": "the same; it compares coefficients to 1e-7",
    "test_quantile.py::test_error_interior_point_future": "solver is ignored, so none is refused",
}

PLUGIN = """
import inspect, sklearn.linear_model, sklearn.svm
from torch_ufgm import linear

sklearn.svm.LinearSVC, sklearn.svm.LinearSVR = linear.LinearSVC, linear.LinearSVR
sklearn.linear_model.QuantileRegressor = linear.QuantileRegressor

def pytest_collection_modifyitems(items):
    ours = ("LinearSV", "QuantileRegressor", "liblinear_intercept_handling")
    sources = (inspect.getsource(item.function) for item in items)
    items[:] = [item for item, text in zip(items, sources) if any(name in text for name in ours)]
"""


def test_only_the_known_differences_fail(tmp_path):
    (tmp_path / "swap.py").write_text(PLUGIN)
    root = Path(sklearn.__file__).parent
    options = ["-p", "swap", "-p", "no:cacheprovider", "-c", os.devnull, "-q", "-rf", "--tb=line"]
    printed = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *(root / module for module in MODULES)],
        env=os.environ
        | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path[1:]]), "COLUMNS": "300"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    ).stdout
    assert set(re.findall(r"^FAILED \S*?(\w+\.py::\w+)", printed, re.M)) <= DIFFERENCES.keys()
    assert int(re.search(r"(\d+) passed", printed)[1]) >= 70
