"""Seconds to an accuracy, beside the specialist's method, on one thread.

Each solver is stopped at the call that an untimed run has shown to be enough.
"""

import itertools
from contextlib import suppress
from statistics import median

import numpy as np

from torch_ufgm import UFGM, prox

from common.measuring import Arrived, Trace, peak_memory, seconds
from common.running import in_parallel, main, table
from peers.chambolle_pock import chambolle_pock
from peers.gradient import fista, lbfgsb
from problems.base import Problem, zeros
from problems.catalogue import optimum
from problems.convex import PROBLEMS, entropic_transport
from problems.named import denoising, noisy_image
from problems.synthetic import regression

WITH_A_PROX = ("lasso", "sparse_logistic", "nnls", "matrix_completion", "kernel_svm_dual")


def ufgm(problem, closure, budget):
    UFGM(problem.groups, eps=1e-12, rtol=1e-7).minimize(closure, budget)


def calls_to(solver, problem, enough):
    trace = Trace(problem.loss, problem.penalty)

    def closure():
        loss = trace()
        if trace.values[-1] <= enough:
            raise Arrived
        return loss

    with suppress(Arrived):
        solver(problem, closure, 5000)
    return len(trace.values)


def timed(solver, problem, calls):
    count = itertools.count(1)

    def closure():
        (loss := problem.loss()).backward()
        if next(count) >= calls:
            raise Arrived
        return loss

    def run():
        with suppress(Arrived):
            solver(problem, closure, 5000)

    return seconds(run)


def beside_fista(name):
    best, build = optimum(name), PROBLEMS[name]
    calls = {solver: calls_to(solver, build(), best + 1e-6 * abs(best)) for solver in (ufgm, fista)}
    runs = [[timed(solver, build(), count) for solver, count in calls.items()] for _ in range(5)]
    ours, theirs = map(median, zip(*runs, strict=True))
    return name, *calls.values(), f"{1e3 * ours:.0f}", f"{ours / theirs:.2f}"


def with_a_prox():
    rows = in_parallel(beside_fista, [(name,) for name in WITH_A_PROX], workers=1).values()
    table("to 1e-6, beside FISTA", "problem | calls | FISTA's | ms | time over FISTA's", rows)


def beside_chambolle_pock(size):
    image, primal, dual = noisy_image(size), [], []
    for u, pull in itertools.islice(chambolle_pock(image), 800):
        variation = sum(u.diff(dim=dim).abs().sum() for dim in (0, 1))
        primal.append(float((u - image).square().sum() / 2 + 0.1 * variation))
        dual.append(float(-(pull * (image + pull / 2)).sum()))
    enough = max(dual) * (1 + 1e-4)  # from a lower bound, so neither is flattered
    steps, calls = (
        int((np.array(primal) <= enough).argmax()) + 1,
        calls_to(ufgm, denoising(size), enough),
    )

    def bare():
        for _ in itertools.islice(chambolle_pock(image), steps):
            pass

    runs = [
        (timed(ufgm, denoising(size), calls), seconds(bare)) for _ in range(9 if size < 500 else 1)
    ]
    ours, theirs = map(median, zip(*runs, strict=True))
    return f"{size}×{size}", calls, steps, f"{ours:.2f}", f"{ours / theirs:.1f}"


def images(sizes=(256, 1024)):
    rows = in_parallel(beside_chambolle_pock, [(size,) for size in sizes], workers=1).values()
    table("total variation to 1e-4", "image | calls | Chambolle-Pock's | s | time over its", rows)


def smooth():
    def row(name, build):
        lbfgsb(problem := build(), trace := Trace(problem.loss, problem.penalty), 5000)
        enough = (best := np.nanmin(trace.values)) + 1e-6 * abs(best)
        ours, theirs = (calls_to(solver, build(), enough) for solver in (ufgm, lbfgsb))
        return name, ours, theirs, f"{ours / theirs:.2f}"

    fits = {name: PROBLEMS[name] for name in ("poisson", "softmax_digits", "linear_probe")}
    rows = itertools.starmap(row, {"entropic transport": entropic_transport, **fits}.items())
    table("calls to 1e-6, beside L-BFGS-B", "problem | calls | L-BFGS-B's | ratio", rows)


def lasso_memory(columns):
    X, y = regression(0, 20, columns, 0.0, nonzeros=5)
    lam = 0.05 * float((X.T @ y).abs().max())
    problem = Problem(lambda w: (X @ w - y).square().sum() / 2, zeros(columns, prox=prox.L1(lam)))
    UFGM(problem.groups)  # the first optimizer of a process imports much of torch
    with peak_memory() as peak:
        UFGM(problem.groups, rtol=1e-6).minimize(Trace(problem.loss), 400)
    return f"{8 * columns / 2**20:.0f}", f"{peak[0] / 2**20:.0f}"


def memory():
    table(
        "a lasso's peak memory",
        "weights' MiB | added MiB",
        in_parallel(lasso_memory, [(2**18,)]).values(),
    )


if __name__ == "__main__":
    main(with_a_prox=with_a_prox, images=images, smooth=smooth, memory=memory)
