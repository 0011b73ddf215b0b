"""The paper's problems: what Algorithm 1, LBFGS and Adam reach on the SVMs, and the rest."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from torch_ufgm import UFGM, losses

from common.files import classification, laplacian, optima
from common.measuring import Trace
from common.running import in_parallel, main, table
from problems.base import zero_parameter
from problems.paper import figure_1_loss
from problems.svm_sets import NINE, RIDGE, hinge

BUDGET = 2000


class Problem:
    """``hinge_ridge``, from zero. ``inside`` puts the ridge in the closure."""

    def __init__(self, data: Any, inside: bool = False) -> None:
        (X, y), w = data, zero_parameter(data[0].shape[1], dtype=data[0].dtype)
        self.params, self.groups = [w], [{"params": [w], "prox": None if inside else RIDGE}]
        if inside:
            self.trace = Trace(lambda: hinge(X @ w, y) + w @ w / 2)
        else:
            self.trace = Trace(lambda: hinge(X @ w, y), partial(RIDGE, w))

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


def svm_row(name: str) -> list[Any]:
    problem, optimum = partial(Problem, classification(name)), optima("hinge_ridge")[name]
    adams = [problem(True).peer(torch.optim.Adam, lr=10.0**k) for k in range(-5, 1)]
    search = {"line_search_fn": "strong_wolfe", "tolerance_change": 0, "history_size": 20}
    peers = [
        problem().ufgm(eps=1e-6, rtol=0, memory=0, restart=False, L0=1),
        problem(True).peer(torch.optim.LBFGS, **search),
        min(adams, key=lambda trace: trace.best()[-1]),
    ]
    single = Problem(classification(name, dtype=torch.float32))
    calls, status = single.ufgm().calls_to(optimum, 1e-3), single.status
    return [
        name,
        *(trace.calls_to(optimum, 1e-6) for trace in peers),
        calls,
        f"{status.outcome} at {status.evaluations}",
        f"{1 - status.lower_bound / optimum:.0e}",
    ]


def svm() -> None:
    header = "data | Algorithm 1 | LBFGS | Adam | UFGM in float32, to 1e-3 | ends | bound below by"
    table("hinge_ridge", header, in_parallel(svm_row, [(name,) for name in NINE]).values())


def applications() -> None:
    def rows() -> Iterator[list[str]]:
        x = zero_parameter(1000)
        UFGM([x], eps=1e-9).minimize(trace := Trace(figure_1_loss(x, 1.0)), 1200)
        yield ["Figure 1, c = 1", "1e-9 absolute", trace.calls_to(0, 1e-9)]
        for name, optimum in optima("specproj").items():
            y, L = zero_parameter(800), laplacian(name)
            trace = Trace(
                lambda y=y, L=L: 1e4 * losses.largest_eigenvalue(y.diag() - L).relu(),
                partial(RIDGE, y),
            )
            UFGM([y], prox=RIDGE).minimize(trace, 500)
            yield [f"specproj {name}", "1e-3", trace.calls_to(optimum, 1e-3)]

    table("the paper's other problems", "problem | gap | UFGM", rows())


if __name__ == "__main__":
    main(svm=svm, applications=applications)
