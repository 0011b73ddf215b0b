"""Calls to each accuracy on the problems of ``problems/hard.py``. Arguments are their names."""

import sys
import time

from torch_ufgm import UFGM

from common.running import table
from problems.catalogue import optimum
from problems.convex import PROBLEMS
from problems.hard import HARD
from problems.named import NAMED

# The relative error, in the objective and in the constraints, that each problem is taken to.
ACCURACIES = {"transport": 1e-3, "residual_bound": 1e-4}
FROM_THE_SUITE = ("trend_filter+named", "ill_least_squares", "dense_svm+named")


def row(name):
    problem = (HARD | PROBLEMS | NAMED)[name]()
    best = problem.reference() if name in HARD else optimum(name)
    accuracy, arrived = ACCURACIES.get(name, 1e-6), None
    optimizer, start = UFGM(problem.groups, rtol=1e-6), time.perf_counter()

    def closure():
        (loss := problem.loss()).backward()
        return loss

    while (status := optimizer.status).outcome == "running" and status.evaluations < 3000:
        optimizer.step(closure)
        status = optimizer.status
        assert status.lower_bound <= best + 1e-7 * abs(best), f"a false bound on {name}"
        error = max(abs(status.objective / best - 1), status.violation / problem.size)
        arrived = (arrived or status.evaluations) if error <= accuracy else None
    ending = f"{status.outcome} at {status.evaluations}"
    unknowns, seconds = sum(p.numel() for p in problem.params), time.perf_counter() - start
    return name, unknowns, f"{accuracy:.0e}", arrived or f"({error:.0e})", ending, f"{seconds:.1f}"


if __name__ == "__main__":
    names = sys.argv[1:] or [*HARD, *FROM_THE_SUITE]
    table("hard problems", "problem | unknowns | error | calls | ends | s", map(row, names))
