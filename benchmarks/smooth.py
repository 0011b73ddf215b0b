"""Beside ``torch.optim.LBFGS`` with 20 pairs and a strong Wolfe search, on its own ground."""

import time
from contextlib import suppress
from functools import partial
from statistics import median

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

from torch_ufgm import UFGM, losses, prox
from torch_ufgm.linear import LinearSVC

from common.files import IMAGES, classification
from common.measuring import Arrived, Trace
from common.running import main, table
from peers.torch_lbfgs import lbfgs
from problems.classification import features
from problems.nonconvex import FITS

LAM = 1e-3


def classify(X, y, solver, enough=0.0, calls=1000):
    """The seconds and the objective at each call, until the objective is down to ``enough``."""
    torch.manual_seed(0)
    model, curve, paused = nn.Linear(X.shape[1], int(y.max()) + 1, dtype=X.dtype), [], [0.0]

    def closure():
        loss = nn.functional.cross_entropy(model(X), y)
        if solver == "LBFGS":
            loss = loss + LAM / 2 * model.weight.square().sum()
        loss.backward()
        now = time.perf_counter()
        ridge = 0 if solver == "LBFGS" else LAM / 2 * model.weight.detach().square().sum().item()
        curve.append((now - start - paused[0], loss.item() + ridge))
        paused[0] += time.perf_counter() - now
        if curve[-1][1] <= enough:
            raise Arrived
        return loss

    groups = [{"params": [model.weight], "prox": prox.Ridge(LAM)}, {"params": [model.bias]}]
    start = time.perf_counter()
    with suppress(Arrived):
        if solver == "LBFGS":
            lbfgs(model.parameters(), closure, calls)
        else:
            UFGM(groups, eps=1e-12, rtol=1e-6).minimize(closure, calls)
    return np.array(curve)


def race(name, solvers=("UFGM", "LBFGS")):
    """The optimum; and for each solver, its curve to 1e-5 with the median time over five runs."""
    X, y = features(name)
    optimum, X = classify(X, y, "LBFGS", calls=600)[:, 1].min(), X.float()
    runs = [[classify(X, y, s, optimum * (1 + 1e-5)) for s in solvers] for _ in range(5)]
    return optimum, [np.median(curves, 0) for curves in zip(*runs, strict=True)]


def arrival(optimum, curve):
    reached = curve[:, 1] <= optimum * (1 + 1e-4)
    return (curve[reached.argmax(), 0], reached.argmax() + 1) if reached.any() else (np.inf, 0)


def linear():
    names = ["digits", "a9a", "3000×768, 100 classes"]
    now = [race(name) for name in names]  # on all threads
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), sharey=True, layout="constrained")
    rows = []
    for name, axis, (optimum, curves) in zip(names, axes, now, strict=True):
        for label, curve in zip(("UFGM", "torch.optim.LBFGS"), curves, strict=True):
            gaps = np.minimum.accumulate(curve[:, 1]) / optimum - 1
            axis.semilogy(curve[:, 0], gaps, label=label)
        axis.set(title=name, xlabel="seconds", ylim=(1e-5, 30))
        (ours, calls), (theirs, others) = map(partial(arrival, optimum), curves)
        rows.append([name, calls, others, f"{1e3 * ours:.0f}", f"{ours / theirs:.2f}"])
    axes[0].set_ylabel("relative gap")
    axes[0].legend()
    figure.savefig(IMAGES / "lbfgs.png", dpi=100)
    header = "data | calls | LBFGS's | ms | time over LBFGS's"
    table("float32 nn.Linear, cross-entropy and ridge, to 1e-4", header, rows)


def nonconvex():
    def calls(fit, seed):
        traces = []
        for solver in (lambda p, c, n: UFGM(p, rtol=1e-7).minimize(c, n), lbfgs):
            params, loss, enough = fit(seed)
            traces.append(Trace(loss))
            solver(params, traces[-1], 700)
        best = min(trace.best()[-1] for trace in traces)
        enough = enough or best + 1e-6 * abs(best)
        return [np.append(trace.best() <= enough, True).argmax() + 1 for trace in traces]

    rows = (
        [fit.__name__, *map(median, zip(*(calls(fit, seed) for seed in range(5)), strict=True))]
        for fit in FITS
    )
    table("calls, as the median over five seeds", "fit | UFGM | LBFGS", rows)


def unscaled():
    X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))

    def row(name, X, y):
        exact = LinearSVC(tol=1e-9).fit(X, y)
        scores = torch.tensor(exact.decision_function(X))
        optimum = losses.hinge(scores, y, reduction="sum").item() + (exact.coef_**2).sum() / 2
        torch.manual_seed(0)
        model, X, y = nn.Linear(X.shape[1], 1), X.float(), y.float()
        groups = [{"params": [model.weight], "prox": prox.Ridge(1.0)}, {"params": [model.bias]}]
        status = UFGM(groups).minimize(
            Trace(lambda: losses.hinge(model(X)[:, 0], y, reduction="sum"))
        )
        return [
            name,
            f"{status.outcome} at {status.evaluations}",
            f"{status.objective / optimum - 1:.0e}",
        ]

    rows = [
        row("breast cancer", X, 2.0 * y.double() - 1),
        row("australian", *classification("australian")),
    ]
    table("a float32 SVM on unscaled features", "data | ends | relative gap", rows)


if __name__ == "__main__":
    main(linear=linear, nonconvex=nonconvex, unscaled=unscaled)
