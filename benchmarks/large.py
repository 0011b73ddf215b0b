"""Named kinks and constraints, at the sizes where cuts alone level off."""

import runpy
from statistics import median

import torch

from torch_ufgm import UFGM, losses, prox
from torch_ufgm.linear.inputs import on_host

from common.files import ROOT, data_file
from common.measuring import Trace, peak_memory, seconds
from common.running import in_parallel, main, table
from problems.base import Problem, zeros
from problems.catalogue import CASES, optimum
from problems.named import CONSTRAINED, denoising


def first(statuses, holds):
    return next((status.evaluations for status in statuses if holds(status)), "no")


def history(problem, budget):
    optimizer, closure, statuses = (
        UFGM(problem.groups, eps=1e-9, rtol=1e-6),
        Trace(problem.loss),
        [],
    )
    while optimizer.status.outcome == "running" and optimizer.status.evaluations < budget:
        optimizer.step(closure)
        statuses.append(optimizer.status)
    return statuses


def kinked_row(name):
    best, statuses = optimum(name), history(CASES[name](), 5000)
    within = [
        first(statuses, lambda s, t=t: s.objective <= best * (1 + t)) for t in (1e-3, 1e-5, 1e-6)
    ]
    proved = [first(statuses, lambda s, t=t: s.gap <= t * best) for t in (1e-4, 1e-6)]
    return [name, *within, *proved]


def kinked():
    names = ["dense_svm+named", "tv_denoising+named", "hinge_ridge/w8a", "hinge_ridge/news20.bz2"]
    rows = in_parallel(kinked_row, [(name,) for name in names]).values()
    table(
        "calls to a relative gap", "problem | 1e-3 | 1e-5 | 1e-6 | 1e-4 proved | 1e-6 proved", rows
    )


def constrained():
    def row(name):
        best, statuses = optimum(name), history(CONSTRAINED[name](), 5000)
        calls = first(statuses, lambda s: max(abs(s.objective / best - 1), s.violation) <= 1e-6)
        return [name, calls, f"{statuses[-1].outcome} at {statuses[-1].evaluations}"]

    table("calls to a gap and a violation of 1e-6", "problem | calls | ends", map(row, CONSTRAINED))


def cost(kind, size):
    """Seconds per call, and the most bytes added."""
    if kind == "pixels":
        problem = denoising(round(size**0.5))
    else:
        X = torch.randn(size, 200, generator=torch.Generator().manual_seed(0)).double()
        y = (X[:, :20].sum(1) + 3 * X[:, 20].roll(1)).sign()
        problem = Problem(lambda w: losses.hinge(X @ w, y), zeros(200, prox=prox.Ridge(1e-3)))
    optimizer = UFGM(problem.groups, eps=1e-12)
    with peak_memory() as peak:
        spent = seconds(lambda: optimizer.minimize(Trace(problem.loss), 100))
    return spent / optimizer.status.evaluations, peak[0]


def growth():
    def row(kind, size):
        (small,), (large,) = (in_parallel(cost, [(kind, n)]).values() for n in (size, 10 * size))
        return [f"{size:,} {kind}", *(f"{b / a:.1f}" for a, b in zip(small, large, strict=True))]

    table(
        "ten times as many",
        "from | time per call | memory",
        [row("rows", 50_000), row("pixels", 100_000)],
    )


def sparse_closure():
    example = runpy.run_path(str(ROOT / "examples" / "train_svm.py"))
    X, y = example["load"](data_file("news20.bz2"))
    scores, matrix = example["product"](X), on_host(X)

    def row(outputs, labels):
        w = torch.zeros(X.shape[1], *outputs, dtype=X.dtype, requires_grad=True)
        plain = w.detach().numpy()

        def closure():
            w.grad = None
            example["svm_loss"](scores(w), labels).backward()

        ours, theirs = map(
            median,
            zip(
                *[
                    (seconds(closure), seconds(lambda: matrix.T @ (matrix @ plain)))
                    for _ in range(15)
                ],
                strict=True,
            ),
        )
        return [max(outputs, default=2), f"{1e3 * ours:.1f}", f"{ours / theirs:.2f}"]

    rows = [row((), 2.0 * (y < 10).double() - 1), row((20,), y)]
    table(
        "train_svm.py on news20", "classes | ms per closure call | over SciPy's two products", rows
    )


if __name__ == "__main__":
    main(
        kinked=kinked,
        constrained=constrained,
        growth=growth,
        sparse_closure=sparse_closure,
    )
