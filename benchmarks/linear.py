"""Fit time to a true relative gap of 1e-6, beside LIBLINEAR, ReHLine and scikit-learn's LP."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import get_context
from statistics import median
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import sklearn.linear_model
import sklearn.svm

from torch_ufgm import datasets
from torch_ufgm.linear import LinearSVC, QuantileRegressor
from torch_ufgm.linear.inputs import on_host

from common.files import IMAGES, classification, data_file, optima
from common.measuring import peak_memory, seconds
from common.running import main, table
from peers.svm import liblinear, rehline_svm
from problems.classification import noisy

warnings.simplefilter("ignore")
SETS = [
    "splice",
    "australian",
    "german.numer",
    "a9a",
    "w8a",
    "ijcnn1.tr",
    "mushrooms",
    "colon-cancer",
    "duke",
    "leu",
]
SETS += ["heart_scale", "a1a", "news20.bz2", "dense 200000×200"]
PLOTTED = ("splice", "australian", "a9a", "mushrooms", "colon-cancer", "news20.bz2")
PATIENCE = 15.0  # seconds


def objective(X: Any, y: np.ndarray, w: np.ndarray, b: float = 0.0) -> float:
    return np.maximum(0, 1 - y * (X @ w + b)).sum() + w @ w / 2


def ours(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    model = LinearSVC(fit_intercept=False, tol=tol).fit(X, y)
    assert model.dual_gap_ <= tol
    return model.coef_[0]


def timed(fit: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of up to nine fits in about two seconds, and the result."""
    results, times = [], []
    while len(times) < 9 and sum(times) < 2:
        times.append(seconds(lambda: results.append(fit())))
    return median(times), results[-1]


def patiently(fit: Callable[[], Any]) -> tuple[float, Any]:
    """``timed``, in a process that is stopped when patience runs out."""
    receiver, sender = (context := get_context("fork")).Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(timed(fit)))
    process.start()
    result = receiver.recv() if receiver.poll(PATIENCE) else (PATIENCE, None)
    process.kill()
    process.join()
    return result


def ladder(fit: Callable[[float], Any], gap: Callable[[Any], float]) -> list[tuple[float, float]]:
    """A peer's time and gap at ever tighter tolerances, until it gets there or gives up."""
    points: list[tuple[float, float]] = []
    for tol in np.logspace(-1, -10, 10):
        time, w = patiently(partial(fit, tol))
        points.append((time, gap(w) if w is not None else points[-1][1] if points else math.inf))
        if points[-1][1] <= 1e-6 or w is None:
            break
    return points


def svm() -> None:
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    panels = dict(zip(PLOTTED, axes.flat, strict=True))

    def row(name: str) -> list[str]:
        if name.startswith("dense"):
            X, y = dense, _ = noisy(200_000)
            optimum = objective(X, y, ours(X, y, 1e-9))  # certified, so no peer can be lower
        else:
            X, y = map(on_host, classification(name, sparse=True))
            X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
            optimum = optima("hinge_ridge")[name]
            dense = None if name.startswith("news20") else X.toarray()  # ReHLine takes no other

        def gap(w: np.ndarray) -> float:
            return objective(X, y, w) / optimum - 1

        time, w = timed(partial(ours, X, y, 1e-6))
        assert abs(gap(w)) <= 1.1e-6
        curves = {"LIBLINEAR": ladder(partial(liblinear, X, y), gap)}
        if dense is not None:
            curves["ReHLine"] = ladder(partial(rehline_svm, dense, y), gap)
        ends = [points[-1] for points in curves.values()]
        cells = [
            f"{1e3 * t:.1f}" if g <= 1e-6 else f"gave up at {1e3 * t:.0f} ({g:.0e})"
            for t, g in ends
        ]
        arrived = [t for t, g in ends if g <= 1e-6]
        ratio = f"{min(arrived) / time:.2f}" if arrived else f"over {min(ends)[0] / time:.0f}"
        if axis := panels.get(name):
            fits = (timed(partial(ours, X, y, 10.0**-k)) for k in range(1, 7))
            for label, points in {"torch_ufgm": [(t, gap(w)) for t, w in fits], **curves}.items():
                axis.loglog(*np.maximum(points, 1e-9).T, "o-", label=label)
            axis.axhline(1e-6, color="grey", linestyle=":")
            axis.tick_params("x", which="minor", labelbottom=False)
            axis.set_xlim(1e-3, 10)
            axis.set(title=name, xlabel="seconds", ylabel="true relative gap")
        return [name, f"{1e3 * time:.1f}", *(*cells, "needs dense data")[:2], ratio]

    header = "data | torch_ufgm | LIBLINEAR | ReHLine | faster peer / ours"
    table("hinge_ridge: milliseconds to 1e-6", header, map(row, SETS))
    axes[0, 0].legend()
    figure.savefig(IMAGES / "linear.png", dpi=100)


def intercept() -> None:
    def rows() -> Iterator[list[str]]:
        for name, optimum in optima("hinge_ridge_intercept").items():
            X, y = map(on_host, classification(name, sparse=True))
            time, model = timed(partial(LinearSVC().fit, X, y))
            gap = objective(X, y, model.coef_[0], model.intercept_[0]) / optimum - 1
            yield [name, f"{1e3 * time:.0f}", f"{model.dual_gap_:.0e}", f"{gap:.0e}"]

    table("hinge_ridge_intercept", "data | ms | dual_gap_ | true gap", rows())


def growth() -> None:
    small, large = noisy(20_000), noisy(200_000)
    with peak_memory() as peak:
        ours(*large, 1e-6)
    times = [timed(partial(ours, *data, 1e-6))[0] for data in (small, large)]
    row = [f"{times[1] / times[0]:.1f}", f"{peak[0] / large[0].nbytes:.2f}"]
    table("dense, 200 columns", "time at 200000 rows / at 20000 | extra memory / data", [row])


def quantile() -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 20))
    sets = {
        "abalone": tuple(map(on_host, datasets.load_libsvm(data_file("abalone")))),
        "100000×20": (X, X.sum(1) + rng.standard_t(2, len(X))),
    }

    def rows() -> Iterator[list[str]]:
        for name, (X, y) in sets.items():
            time, model = timed(partial(QuantileRegressor(alpha=0).fit, X, y))
            peers = [
                patiently(
                    partial(sklearn.linear_model.QuantileRegressor(alpha=0, solver=s).fit, X, y)
                )
                for s in ("highs", "highs-ipm")
            ]
            for peer in (peer for _, peer in peers if peer is not None):
                assert (
                    abs(model.predict(X) - y).sum() <= (1 + 1e-6) * abs(peer.predict(X) - y).sum()
                )
            cells = [f"{1e3 * t:.0f}" if peer else f"gave up at {1e3 * t:.0f}" for t, peer in peers]
            yield [name, f"{1e3 * time:.1f}", *cells, f"{min(t for t, _ in peers) / time:.0f}"]

    header = "data | torch_ufgm | scikit-learn, highs | highs-ipm | faster peer / ours"
    table("median regression: milliseconds", header, rows())


if __name__ == "__main__":
    main(growth=growth, svm=svm, intercept=intercept, quantile=quantile)
