"""The estimators: true gaps, hard data, and scikit-learn's conventions."""

import pickle
import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.linear_model
import sklearn.svm
import torch
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

from torch_ufgm.linear import (
    LinearSVC,
    LinearSVR,
    QuantileRegressor,
    design,
    newton_system,
    screening,
    solver,
    together,
)

from support.logs import read
from support.paths import FIXTURES
from support.problems import classification, solve

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
X, y = classification()
rng = np.random.default_rng(3)
REAL = X[:, 0] + rng.standard_t(2, 60)
WIDE = rng.normal(size=(60, 200)) * (rng.random((200,)) < 0.8)


@parametrize_with_checks([LinearSVC(), LinearSVR(), QuantileRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def objective(model, X, y, weights, w, b):
    """The documented objective, as a cvxpy expression."""
    scores = X @ w + b
    each = np.ones(X.shape[1]) if model.penalty_weights is None else model.penalty_weights
    l1 = {"l1": 1, "l2": 0}.get(getattr(model, "penalty", None), model.l1_ratio)
    penalty = each @ (l1 * cp.abs(w) + (1 - l1) / 2 * cp.square(w))
    if isinstance(model, QuantileRegressor):
        pinball = cp.maximum(model.quantile * (y - scores), (model.quantile - 1) * (y - scores))
        return weights @ pinball / weights.sum() + model.alpha * penalty
    if isinstance(model, LinearSVC):
        loss = cp.pos(1 - cp.multiply(y, scores))
    else:
        loss = cp.pos(cp.abs(y - scores) - model.epsilon)
    return model.C * weights @ (cp.square(loss) if "squared" in model.loss else loss) + penalty


def assert_certified(model, X, y, weights=None, given=None):
    weights = np.ones(len(y)) if weights is None else weights
    model.fit(X if given is None else given, y, weights)
    w, b = cp.Variable(X.shape[1]), cp.Variable() if model.fit_intercept else 0
    optimum = solve(objective(model, X, y, weights, w, b), [w >= 0] * model.positive)
    assert not model.positive or model.coef_.min() >= 0
    reached = objective(
        model, X, y, weights, model.coef_.ravel(), np.ravel(model.intercept_)[0]
    ).value
    assert model.dual_gap_ <= model.tol
    assert reached - optimum <= model.dual_gap_ * reached + 1e-8 * (1 + optimum)


MODELS = [
    *(
        LinearSVC(p, loss)
        for p in ("l2", "l1", "elasticnet")
        for loss in ("hinge", "squared_hinge")
    ),
    LinearSVR(),
    LinearSVR(epsilon=0.3, penalty="l1"),
    LinearSVR(epsilon=0.3, loss="squared_epsilon_insensitive"),
    QuantileRegressor(alpha=0),
    QuantileRegressor(alpha=0.05, quantile=0.8),
    QuantileRegressor(alpha=0.05, l1_ratio=0.3),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("features", [X, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_gap_is_true(model, features, intercept, device):
    weights = np.random.default_rng(0).integers(0, 4, 60).astype(float)
    for tol in (1e-6, 1e-2):
        model = sklearn.clone(model).set_params(fit_intercept=intercept, tol=tol, device=device)
        assert_certified(model, features, y if isinstance(model, LinearSVC) else REAL, weights)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("features", [X, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize(("weighted", "positive"), [(True, False), (False, True), (True, True)])
def test_penalty_weights_and_signs(model, features, weighted, positive):
    each = np.r_[0, 2, 0.1, 0, np.linspace(0.5, 3, features.shape[1] - 4)] if weighted else None
    model = sklearn.clone(model).set_params(penalty_weights=each, positive=positive)
    assert_certified(model, features, y if isinstance(model, LinearSVC) else REAL)


@pytest.mark.parametrize("each", [np.ones(3), -np.ones(8), np.full(8, np.nan)])
def test_bad_penalty_weights_are_named(each):
    with pytest.raises(ValueError, match="penalty_weights"):
        LinearSVC(penalty_weights=each).fit(X, y)


@pytest.mark.parametrize(
    ("options", "sparse"),
    [
        *[
            ({"loss": loss}, sparse)
            for loss in ("hinge", "squared_hinge")
            for sparse in (True, False)
        ],
        ({"fit_intercept": False, "class_weight": "balanced"}, True),
        ({"loss": "squared_hinge", "penalty": "l1"}, True),
        ({"loss": "squared_hinge", "penalty": "elasticnet", "positive": True}, True),
    ],
    ids=str,
)
def test_classes_fitted_together_match_those_fitted_apart(options, sparse, monkeypatch):
    rng, labels = np.random.default_rng(0), np.arange(300) % 8
    features = (rng.random((300, 200)) < 0.05 + 0.3 * (np.arange(200) % 8 == labels[:, None])) / 4
    given, weights = scipy.sparse.csr_array(features) if sparse else features, np.arange(300) % 3
    monkeypatch.setattr(design, "CHUNK_ENTRIES", 1000)
    with monkeypatch.context() as patch:
        patch.setattr(together, "MIN_DENSE_CLASSES", 99)
        apart = LinearSVC(tol=1e-9, **options).fit(given, labels, weights)
    monkeypatch.setattr(together, "MIN_SPARSE_SIZE", 0)
    monkeypatch.setattr(solver, "NewtonIterate", None)  # Newton's method must not be needed
    joint = LinearSVC(**options).fit(given, labels, weights)
    assert joint.dual_gap_ <= 1e-6
    np.testing.assert_allclose(joint.coef_, apart.coef_, atol=1e-2)


@pytest.mark.parametrize("quantile", [0.1, 0.9])
def test_missing_value_codes_do_not_move_a_quantile(quantile):
    features, target = load_diabetes(return_X_y=True)
    features, target, fits = features / features.std(0), target / 100, []
    for code in (999_999, 99_999_999, 2**31 - 1):
        target[:4], target[4] = code, -code
        fits.append(QuantileRegressor(quantile=quantile, alpha=1e-3).fit(features, target))
    target[:5] = np.sign(target[:5]) * 50  # still clear of any fit
    exact = sklearn.linear_model.QuantileRegressor(quantile=quantile, alpha=1e-3).fit(
        features, target
    )
    for fit in fits:
        assert np.array_equal(fit.coef_, fits[0].coef_)
        np.testing.assert_allclose(fit.predict(features), exact.predict(features), atol=2e-3)


def test_outliers_do_not_spoil_a_support_vector_regression():
    features = np.random.default_rng(0).standard_normal((1000, 5))
    clean = features @ np.arange(1, 6)
    target = np.where(np.arange(1000) % 10, clean + 0.1 * np.cos(np.arange(1000)), 99_999_999)
    assert np.abs(LinearSVR().fit(features, target).predict(features) - clean).mean() < 0.03


@pytest.mark.parametrize("model", [QuantileRegressor(alpha=0), LinearSVR(epsilon=0.1)], ids=repr)
def test_far_targets_that_the_features_explain_are_fitted(model):
    features = np.c_[X, 1e4 * (np.arange(60) < 5)]
    assert_certified(model, features, REAL + 3 * features[:, -1])


def collinear(kind, rng):
    """Columns, well-conditioned ones with the same span beside a constant, and a target."""
    if kind == "years":
        t = rng.integers(-15, 15, 300).astype(float)
        return np.vander(t + 2005, 5)[:, :4], np.vander(t / 15, 5)[:, :4], np.sin(t / 5)
    start, length = np.round(1.7e9 + rng.uniform(0, 3e7, 300)), rng.exponential(1, 300)
    if kind == "one-hot":
        hot = np.eye(4)[rng.integers(4, size=300)]
        return np.c_[hot, start], np.c_[hot[:, 1:], (start - 1.7e9) / 3e7], hot @ [0, 1, 2, 3]
    end = start + kind * length
    return np.c_[start, end], np.c_[(start - 1.7e9) / 3e7, (end - start) / kind], length


@pytest.mark.parametrize("kind", [1, 0.01, 1e-5, "years", "one-hot"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("alpha", [0, 1e-12])
def test_nearly_collinear_columns(kind, form, alpha):
    rng = np.random.default_rng(0)
    features, tame, signal = collinear(kind, rng)
    target = signal + 0.1 * rng.normal(size=300)
    best = solve(cp.norm1(tame @ cp.Variable(tame.shape[1]) + cp.Variable() - target))
    with warnings.catch_warnings():  # float64 cannot always hold the coefficients well enough
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = QuantileRegressor(alpha=alpha, max_iter=300).fit(form(features), target)
    gap = 1 - best / np.abs(model.predict(features) - target).sum()
    assert gap < (0.05 if kind == 1e-5 else 1e-3)
    assert alpha or gap <= model.dual_gap_ + 1e-7


@pytest.mark.parametrize(
    "model", [LinearSVR(), LinearSVC(), LinearSVC("l1"), QuantileRegressor(alpha=1e-3)], ids=repr
)
def test_timestamps_with_a_penalty(model):
    features, _, signal = collinear(1, rng := np.random.default_rng(0))
    target = signal + 0.1 * rng.normal(size=300)
    target = target > 1 if isinstance(model, LinearSVC) else target
    assert (
        model.set_params(tol=1e-5, max_iter=200).fit(features, target).score(features, target) > 0.9
    )


def test_a_pickle_holds_nothing_per_row_unless_it_is_to_warm_start():
    features, labels = classification(rows=5000)
    model = LinearSVC().fit(features, labels)
    assert len(saved := pickle.dumps(model)) < 2000
    assert pickle.loads(saved).set_params(warm_start=True).fit(features, labels).dual_gap_ <= 1e-6
    warm = pickle.loads(pickle.dumps(model.set_params(warm_start=True)))
    assert warm.sparsify().fit(features, labels).n_iter_ == 1


def test_each_fit_is_its_own_tensorboard_run(tmp_path):
    for C in (1, 10, 100):
        LinearSVC(C=C, log_dir=tmp_path).fit(*load_iris(return_X_y=True))
    assert {*EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Runs()} == {
        ".",
        "fit_2",
        "fit_3",
    }


@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("shape", [(150, 400), (400, 60)])
@pytest.mark.parametrize("path", ["factored", "iterative"])
def test_sparse_paths(penalty, shape, path, monkeypatch):
    monkeypatch.setattr(design, "CHUNK_ENTRIES", 1000)
    monkeypatch.setattr(design, "SPARSE_COST", 1 if penalty == "l2" else 1000)
    if path == "iterative":
        for name in ("MAX_FACTORED_SIZE", "FEW_COLUMNS", "PRECONDITIONER_COLUMNS"):
            monkeypatch.setattr(newton_system, name, 10)
    sparse = scipy.sparse.random(*shape, 0.1, format="csr", random_state=0)
    labels = np.sign(sparse @ np.linspace(-1, 1, shape[1]) + np.cos(np.arange(shape[0])) / 3)
    assert_certified(LinearSVC(penalty), sparse.toarray(), labels, given=sparse)


@pytest.mark.parametrize(
    "model",
    [LinearSVC(), LinearSVC("l1"), LinearSVR(epsilon=0.5), QuantileRegressor(alpha=0)],
    ids=repr,
)
@pytest.mark.parametrize("rows", [40, 1500])  # with few rows screening fails, and the fit must not
def test_screening_of_tall_data(model, rows, monkeypatch):
    monkeypatch.setattr(screening, "MIN_ENTRIES", 0)
    monkeypatch.setattr(screening, "MIN_ROWS_PER_COLUMN", 0)
    features, labels = classification(rows=rows, columns=4)
    target = labels if isinstance(model, LinearSVC) else features[:, 0] + np.cos(np.arange(rows))
    assert_certified(model, features, target, 1.0 + np.arange(rows) % 3)


def test_large_sparse_data_stays_sparse():
    rows = np.arange(50_000)
    sparse = scipy.sparse.csr_array((np.ones(50_000), (rows, rows * 20)))  # 400 GB if dense
    model = LinearSVC(C=0.5, fit_intercept=False).fit(sparse, rows % 2)
    np.testing.assert_allclose(model.coef_[0, ::20], rows % 2 - 0.5, atol=1e-3)


HARD = {
    "duplicate rows": (np.tile(X, (3, 1)), np.tile(y, 3)),
    "constant and collinear": (np.c_[X, X[:, 0], X[:, 1] - X[:, 2], np.ones(60), np.zeros(60)], y),
    "separable": (X, np.sign(X[:, 0] - 0.2)),
    "unscaled": (X * np.logspace(-2, 4, 8) + 100, y),
    "wide": (WIDE, y),
}


@pytest.mark.parametrize("problem", HARD.values(), ids=HARD)
@pytest.mark.parametrize("C", [1e-4, 1, 1e4])
@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_hard_data_converges(problem, C, penalty):
    assert_certified(LinearSVC(penalty, C=C, max_iter=300), *problem)


def test_an_optimum_of_zero_is_certified():
    skewed = np.r_[np.zeros(59), 1.9]
    assert LinearSVR(epsilon=1.0).fit(X, skewed).dual_gap_ == 0
    assert QuantileRegressor(alpha=0).fit(X, X.sum(1) + 3).dual_gap_ == 0


def test_l1_gives_exact_zeros():
    assert (LinearSVC("l1", C=0.1).fit(X, y).coef_ == 0).sum() >= 3
    assert not QuantileRegressor().fit(X, REAL).coef_.any()


def test_scaling_agrees_with_scikit_learn():
    features, labels = load_iris(return_X_y=True)
    shared = {"C": 0.3, "fit_intercept": False, "class_weight": {0: 2.0, 1: 0.5}, "tol": 1e-10}
    theirs = sklearn.svm.LinearSVC(dual=False, **shared).fit(features, labels)
    ours = LinearSVC(loss="squared_hinge", **shared).fit(features, labels)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    shared = {"alpha": 0.02, "quantile": 0.3}
    theirs = sklearn.linear_model.QuantileRegressor(**shared).fit(X, REAL)
    ours = QuantileRegressor(tol=1e-10, **shared).fit(X, REAL)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_integer_weights_equal_repeated_rows_with_balanced_classes():
    counts = np.arange(60) % 4
    weighted = LinearSVC(class_weight="balanced").fit(X, y, counts)
    repeated = LinearSVC(class_weight="balanced").fit(X.repeat(counts, 0), y.repeat(counts))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        np.ndarray.tolist,
        np.asfortranarray,
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        lambda X: torch.tensor(X, requires_grad=True),
        lambda X: torch.tensor(X).to_sparse(),
        lambda X: torch.tensor(X).to_sparse_csr(),
    ],
)
def test_input_forms(form):
    expected, model = LinearSVC().fit(X, y), LinearSVC().fit(form(X), torch.tensor(y))
    np.testing.assert_allclose(
        model.decision_function(form(X)), expected.decision_function(X), atol=1e-8
    )
    assert model.score(form(X), torch.tensor(y)) == expected.score(X, y)


@pytest.mark.parametrize("labels", [("no", "yes"), (1, 2), (False, True), (-0.5, 0.5)])
def test_any_two_labels(labels):
    model = LinearSVC().fit(X, np.where(y > 0, labels[1], labels[0]))
    np.testing.assert_array_equal(
        model.predict(X) == labels[1], LinearSVC().fit(X, y).predict(X) > 0
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.where(X > 2, np.nan, X), y), "NaN"),
        ((X[:, :3], np.ones(60)), "one class"),
        ((X, y, y > 0), "one class"),
        ((X, y[1:]), "inconsistent numbers of samples"),
        ((X, y, -np.ones(60)), "negative"),
    ],
)
def test_bad_input_is_named_and_keeps_the_last_fit(arguments, cause):
    model = LinearSVC().fit(X, y)
    before = model.decision_function(X)
    with pytest.raises(ValueError, match=cause):
        model.fit(*arguments)
    np.testing.assert_array_equal(model.decision_function(X), before)


def test_the_warning_states_the_gap():
    with pytest.warns(ConvergenceWarning) as caught:
        model = LinearSVC(max_iter=4).fit(X, y)
    assert f"{model.dual_gap_:.2e}" in str(caught[0].message)
    assert model.n_iter_ == 4


def test_warm_start():
    model = LinearSVC(warm_start=True).fit(X, y)
    assert model.fit(X, y).n_iter_ == 1
    assert_certified(model.set_params(C=1.1), X, y)
    assert model.n_iter_ < LinearSVC(C=1.1).fit(X, y).n_iter_
    assert_certified(model, X[:40], -y[:40])


def test_grid_search_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), LinearSVC())
    search = GridSearchCV(pipeline, {"linearsvc__C": [0.01, 10]}, cv=3).fit(
        *load_iris(return_X_y=True)
    )
    assert search.best_params_ == {"linearsvc__C": 10}
    assert search.best_score_ > 0.9


def test_progress_and_tensorboard(tmp_path, capsys):
    model = LinearSVC(verbose=1, log_dir=tmp_path).fit(X, y)
    assert "gap=" in capsys.readouterr().err
    log = read(tmp_path)
    assert log["ufgm/gap"][-1].value / log["ufgm/objective"][-1].value == pytest.approx(
        model.dual_gap_
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_version_1_pickles_load():
    """Default estimators fitted to X with y or REAL. Never regenerate the file."""
    saved = pickle.loads((FIXTURES / "estimators_v1.pkl").read_bytes())
    for (model, predictions), target in zip(saved, (y, REAL, REAL), strict=True):
        np.testing.assert_allclose(model.predict(X), predictions)
        assert model.set_params(warm_start=True).fit(X, target).n_iter_ == 1


def test_the_package_imports_without_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import torch_ufgm; print('ok')"
    code += "; import torch_ufgm.linear"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "ok\n"
    assert "needs scikit-learn" in done.stderr
