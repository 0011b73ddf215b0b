"""Call ceilings and true certificates on public data, with optima found by other solvers."""

import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, losses, prox
from torch_ufgm.datasets import load_libsvm
from torch_ufgm.linear import LinearSVC, QuantileRegressor

from support.problems import Counted, parameter, said_by

SETS = ["colon-cancer", "duke", "leu", "heart_scale", "a1a", "splice", "australian", "german.numer"]


def signed(path, **options):
    X, y = load_libsvm(path, **options)
    return X, 2 * (y == y.max()).to(y) - 1


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("case", "dtype", "calls", "rtol"),
    [
        ("hinge_ridge", torch.float64, 600, 1e-6),
        ("hinge_ridge_intercept", torch.float64, 2000, 1e-6),
        ("hinge_ridge", torch.float32, 1000, 1e-3),
    ],
)
def test_svm(name, case, dtype, calls, rtol, data, optima):
    X, y = signed(data / name, dtype=dtype)
    w, b = parameter(np.zeros(X.shape[1]), dtype), parameter(0.0, dtype)
    groups = [{"params": [w], "prox": prox.Ridge(1.0)}, {"params": [b] * ("intercept" in case)}]
    optimizer = UFGM(groups, eps=1e-12, rtol=rtol)
    status, said = said_by(optimizer, lambda: losses.hinge(X @ w + b, y, reduction="sum"), calls)
    assert said == ("" if status.converged else f"UFGM ended precision_limit: {status}")
    assert status.outcome == "certified" or dtype == torch.float32
    assert status.lower_bound <= optima[case][name] * (1 + 1e-7)
    assert status.objective == pytest.approx(optima[case][name], rel=1.1 * rtol)


@pytest.mark.parametrize("name", [*SETS, "mushrooms"])
def test_the_papers_step_alone_certifies_a_plain_svm(name, data, optima):
    X, y = signed(data / name)
    w = parameter(np.zeros(X.shape[1]))
    closure = Counted(lambda: (1 - y * (X @ w)).clamp(min=0).sum() + w @ w / 2)
    status = UFGM([w], method="restarted", rtol=1e-6).minimize(closure, 400)
    assert status.outcome == "certified"
    assert status.lower_bound <= optima["hinge_ridge"][name] * (1 + 1e-7)
    assert status.objective == pytest.approx(optima["hinge_ridge"][name], rel=1.1e-6)


@pytest.mark.parametrize("name", ["colon-cancer", "heart_scale", "german.numer"])
def test_l1(name, data, optima):
    X, y = signed(data / name)
    w = parameter(np.zeros(X.shape[1]))
    closure = Counted(lambda: losses.hinge(X @ w, y, reduction="sum"))
    status = UFGM([w], eps=1e-12, rtol=1e-6, prox=prox.L1(1.0)).minimize(closure, 800)
    assert status.objective == pytest.approx(optima["hinge_l1"][name], rel=1e-6)
    assert not ((w != 0) & (w.abs() < 1e-7)).any()


@pytest.mark.parametrize("name", ["engel", "stackloss", "abalone"])
def test_median_regression(name, data, optima):
    (X, y), optimum = load_libsvm(data / name), optima["median_regression"][name]
    w, b = parameter(np.zeros(X.shape[1])), parameter(0.0)
    status = UFGM([w, b]).minimize(
        Counted(lambda: losses.lp(X @ w + b, y, 1, reduction="sum")), 1000
    )
    assert status.objective == pytest.approx(optimum, rel=1e-6)
    fitted = QuantileRegressor(alpha=0).fit(X, y).predict(X)
    assert abs(fitted - y.numpy()).sum() == pytest.approx(optimum, rel=1.1e-6)


@pytest.mark.parametrize("name", [*SETS, "mushrooms", "a9a", "w8a", "ijcnn1.tr"])
def test_linear_svc(name, data, optima):
    X, y = signed(data / name, sparse=True)
    for case in ("hinge_ridge", "hinge_ridge_intercept"):
        model = LinearSVC(fit_intercept="intercept" in case, max_iter=100).fit(X, y)
        hinge = np.maximum(0, 1 - y.numpy() * model.decision_function(X)).sum()
        excess = (hinge + (model.coef_**2).sum() / 2) / optima[case][name] - 1
        assert -1e-7 <= excess <= model.dual_gap_ + 1e-7 <= 1.1e-6
