"""Redraw the paper's two figures at full size, with the default mode as one more curve."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import torch

from torch_ufgm import UFGM

from common.files import IMAGES, optima
from common.measuring import Trace
from common.running import in_parallel, main, table
from peers.subgradient import BASELINES
from problems.base import zero_parameter
from problems.paper import figure_1_loss, specproj, svm

ITERATIONS = 1500
CALLS = 2000
WEIGHTS = (1e-3, 1e-2, 1e-1, 1.0)
MODES = {
    "Algorithm 1": {"memory": 0, "restart": False, "L0": 1},
    "Algorithm 2": {"memory": 0, "optimal_value": 0, "L0": 1},
    "default": {},
}
PANELS = ("colon-cancer", "G18", "duke", "G19", "leu", "G20")


def curve_1(mode: str, c: float) -> np.ndarray:
    x = zero_parameter(1000)
    optimizer, closure = UFGM([x], eps=1e-9, **MODES[mode]), Trace(figure_1_loss(x, c))
    values = [closure().item()]
    while len(values) <= ITERATIONS and values[-1] > 1e-9:
        values.append(optimizer.step(closure).item())
    return np.array(values)


def figure_1() -> None:
    curves = in_parallel(curve_1, [*itertools.product(list(MODES)[:2], WEIGHTS), ("default", 1.0)])
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    for axis, mode in zip(axes, MODES, strict=False):
        for c in WEIGHTS:
            axis.semilogy(curves[mode, c], label=f"c = {c:g}")
        axis.semilogy(curves["default", 1.0], "k", label="default mode, c = 1")
        axis.set(title=mode, xlabel="iterations", ylim=(1e-9, 1e7))
    axes[0].set_ylabel("objective gap")
    axes[1].legend()
    figure.savefig(IMAGES / "figure_1.png", dpi=100)


def optimum(name: str) -> float:
    return optima("specproj" if name.startswith("G") else "hinge_ridge")[name]


def curve_2(name: str, method: str) -> np.ndarray:
    """The best gap after each call; no lower than the reference optimum's own accuracy."""
    graph, best = name.startswith("G"), optimum(name)
    (oracle, size), floor = (specproj if graph else svm)(name), 0.01 if graph else 1e-7 * best
    if method in BASELINES:
        values = list(itertools.islice(BASELINES[method](oracle, size), CALLS))
    else:
        x, values = zero_parameter(size), []

        def closure() -> float:
            point = x.detach().numpy()
            value, g = oracle(point)
            x.grad = torch.tensor(g + point)
            values.append(value + point @ point / 2)
            return values[-1]

        eps = {"eps": 1e3 if graph else 1e-6} if MODES[method] else {}
        optimizer = UFGM([x], **eps, **MODES[method])
        while len(values) < CALLS and min(values, default=np.inf) > best + floor:
            optimizer.step(closure)
    gaps = np.maximum(np.fmin.accumulate(values[:CALLS]) - best, floor)
    return np.pad(gaps, (0, CALLS - len(gaps)), "edge")


def figure_2() -> None:
    methods = [*BASELINES, "Algorithm 1", "default"]
    colours = ["#9ecae1", "#4292c6", "#08519c", "#a1d99b", "#41ab5d", "#006d2c", "#d62728", "black"]
    curves = in_parallel(curve_2, list(itertools.product(PANELS, methods)))
    figure, axes = plt.subplots(3, 2, figsize=(11, 11), layout="constrained")
    for axis, name in zip(axes.flat, PANELS, strict=True):
        for method, colour in zip(methods, colours, strict=True):
            axis.semilogy(range(1, CALLS + 1), curves[name, method], colour, label=method)
        title = f"{'SpecProj' if name.startswith('G') else 'SVM'} on {name}"
        axis.set(title=title, xlabel="closure calls", ylabel="best objective gap")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(IMAGES / "figure_2.png", dpi=100)

    def row(name: str) -> list[str]:
        best = min(BASELINES, key=lambda method: curves[name, method][-1])
        close = curves[name, "default"] <= 1e-5 * optimum(name)
        gaps = (f"{curves[name, m][-1]:.1e}" for m in ("default", "Algorithm 1", best))
        return [name, str(close.argmax() + 1) if close.any() else "never", *gaps, best]

    header = "data | default's calls to 1e-5 | default | Algorithm 1 | best baseline | which"
    table(f"gap after {CALLS} calls", header, map(row, PANELS))


if __name__ == "__main__":
    main(figure_1=figure_1, figure_2=figure_2)
