"""The three values of ``method`` on the nine SVM sets: calls and time until ``minimize`` returns.

The loss is written plainly, with the ridge in the closure. Name data sets to run only those.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits

from torch_ufgm import UFGM, Status
from torch_ufgm.method.steps.paper.epochs import PaperStep

from common.files import optima
from common.running import table
from problems.svm_sets import NINE, ridge_in_the_closure

# The relative gap that every run is asked for. Raising it shortens the runs.
RTOL = 1e-6

# The most closure calls of a run. Only the textbook method spends them all, and raising this
# leaves it a smaller gap.
BUDGET = 10_000

HEADER = " | ".join(
    [
        "data",
        *("auto: calls", "s", "ends", "calls by the paper's step"),
        *("restarted: calls", "s", "ends"),
        *("textbook: calls", "s", "ends", "true relative gap"),
    ]
)


class Run(NamedTuple):
    status: Status
    seconds: float
    paper_calls: int  # closure calls that were made while the paper's step led

    def cells(self) -> list[Any]:
        return [self.status.evaluations, f"{self.seconds:.2f}", self.status.outcome]


def run(name: str, method: str, budget: int = BUDGET) -> Run:
    problem = ridge_in_the_closure(name)
    optimizer = UFGM(problem.groups, method=method, rtol=RTOL)
    leaders = []

    def closure() -> torch.Tensor:
        leaders.append(optimizer._session.solver.leader)
        loss = problem.loss()
        loss.backward()
        return loss

    start = time.perf_counter()
    status = optimizer.minimize(closure, budget)
    return Run(status, time.perf_counter() - start, leaders.count(PaperStep.NAME))


def row(name: str) -> list[Any]:
    auto = run(name, "auto")
    restarted = run(name, "restarted")
    textbook = run(name, "textbook")
    paper_share = auto.paper_calls / auto.status.evaluations
    true_gap = textbook.status.objective / optima("hinge_ridge")[name] - 1
    return [
        name,
        *auto.cells(),
        f"{paper_share:.0%}",
        *restarted.cells(),
        *textbook.cells(),
        f"{true_gap:.0e}",
    ]


def rows(names: list[str]) -> Iterator[list[Any]]:
    run(names[0], "auto", budget=50)  # a process's first run also pays for torch's lazy imports
    yield from map(row, names)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NINE):
        sys.exit(f"unknown data set {', '.join(unknown)}: choose from {', '.join(NINE)}")
    threadpool_limits(1)
    torch.set_num_threads(1)
    table(f"hinge_ridge, to rtol={RTOL:g}", HEADER, rows(sys.argv[1:] or NINE))
