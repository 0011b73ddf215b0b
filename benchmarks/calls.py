"""Closure calls to a given accuracy, beside Algorithm 1, L-BFGS and Adam."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from common import (
    Trace,
    classification,
    data_file,
    figure_1_loss,
    laplacian,
    main,
    optima,
    table,
    zeros,
)
from torch import Tensor

from torch_ufgm import UFGM, datasets, losses, prox

SETS = [
    "colon-cancer",
    "duke",
    "leu",
    "heart_scale",
    "a1a",
    "splice",
    "australian",
    "german.numer",
    "mushrooms",
]
BUDGET = 2000
RIDGE = prox.Ridge(1.0)
hinge = partial(losses.hinge, reduction="sum")


def logistic(scores: Tensor, y: Tensor) -> Tensor:
    return -torch.nn.functional.logsigmoid(y * scores).sum()


class Problem:
    """``loss(X w + b, y) + op(w)``, from zero. ``inside`` puts the penalty in the closure."""

    def __init__(
        self, data: Any, loss: Any, op: Any, intercept: bool = False, inside: bool = False
    ) -> None:
        X, y = data
        w, b = zeros(X.shape[1], dtype=X.dtype), zeros(dtype=X.dtype).requires_grad_(intercept)
        self.params = [w, b] if intercept else [w]
        self.groups = [{"params": [w], "prox": None if inside else op}, {"params": [b]}]
        penalty = partial(op or prox.Ridge(0.0), w)
        if inside:
            self.trace = Trace(lambda: loss(X @ w + b, y) + penalty())
        else:
            self.trace = Trace(lambda: loss(X @ w + b, y), penalty)

    def ufgm(self, **options: Any) -> Trace:
        optimizer = UFGM(self.groups, **{"eps": 1e-12, "rtol": 1e-6, **options})
        self.status = optimizer.minimize(self.trace, BUDGET)
        return self.trace

    def peer(self, kind: Any, **options: Any) -> Trace:
        optimizer = kind(self.params, **options)
        while len(self.trace.values) < BUDGET:
            optimizer.step(lambda: (optimizer.zero_grad(), self.trace())[1])
        del self.trace.values[BUDGET:]
        return self.trace


def compare(case: str, names: Any, loss: Any, op: Any, intercept: bool = False) -> None:
    def rows() -> Iterator[list[Any]]:
        for name in names or optima(case):
            regression = case == "median_regression"
            data = datasets.load_libsvm(data_file(name)) if regression else classification(name)
            problem, optimum = partial(Problem, data, loss, op, intercept), optima(case)[name]
            default = problem()
            adams = [problem(True).peer(torch.optim.Adam, lr=10.0**k) for k in range(-5, 1)]
            search = {"line_search_fn": "strong_wolfe", "tolerance_change": 0, "history_size": 20}
            traces = [
                default.ufgm(),
                problem().ufgm(eps=1e-6, rtol=0, memory=0, restart=False, L0=1),
                problem(True).peer(torch.optim.LBFGS, **search),
                min(adams, key=lambda trace: trace.best()[-1]),
            ]
            first, *others = (trace.calls_to(optimum, 1e-6) for trace in traces)
            assert default.status.lower_bound <= optimum * (1 + 1e-7), "a false certificate"
            yield [
                name,
                first,
                f"{default.status.outcome} at {default.status.evaluations}",
                *others,
            ]

    table(case, "data | UFGM | UFGM ends | Algorithm 1 | L-BFGS | Adam", rows())


def variants() -> None:
    def row(name: str) -> list[Any]:
        optimum = optima("hinge_ridge")[name]
        inside = Problem(classification(name), hinge, RIDGE, inside=True).ufgm()
        single = Problem(classification(name, dtype=torch.float32), hinge, RIDGE)
        calls, status = single.ufgm().calls_to(optimum, 1e-3), single.status
        ending, below = (
            f"{status.outcome} at {status.evaluations}",
            1 - status.lower_bound / optimum,
        )
        return [name, inside.calls_to(optimum, 1e-6), calls, ending, f"{below:.0e}"]

    header = (
        "data | ridge in the closure, 1e-6 | float32, 1e-3 | float32 ends | its bound is below by"
    )
    table("hinge_ridge, variants", header, map(row, SETS))


def applications() -> None:
    def rows() -> Iterator[list[str]]:
        x = zeros(1000)
        UFGM([x], eps=1e-9).minimize(trace := Trace(figure_1_loss(x, 1.0)), 1200)
        yield ["Figure 1, c = 1", "1e-9 absolute", trace.calls_to(0, 1e-9)]
        for name, optimum in optima("specproj").items():
            y, L = zeros(800), laplacian(name)
            trace = Trace(
                lambda y=y, L=L: 1e4 * losses.largest_eigenvalue(y.diag() - L).relu(),
                partial(RIDGE, y),
            )
            UFGM([y], prox=RIDGE).minimize(trace, 500)
            yield [f"specproj {name}", "1e-3", trace.calls_to(optimum, 1e-3)]

    table("the paper's other problems", "problem | gap | UFGM", rows())


if __name__ == "__main__":
    absolute = partial(losses.lp, p=1, reduction="sum")
    main(
        ridge=partial(compare, "hinge_ridge", SETS, hinge, RIDGE),
        intercept=partial(compare, "hinge_ridge_intercept", SETS, hinge, RIDGE, True),
        variants=variants,
        l1=partial(compare, "hinge_l1", None, hinge, prox.L1(1.0)),
        logistic=partial(compare, "logistic_ridge", None, logistic, RIDGE),
        median=partial(compare, "median_regression", None, absolute, None, True),
        applications=applications,
    )
