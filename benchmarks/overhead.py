"""The optimizer's own time and memory, beside L-BFGS; the time of reading and of an eigenvalue."""

import gc
import itertools
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

import psutil
import torch
from torch import Tensor

from torch_ufgm import UFGM, losses, prox

from common.files import classification
from common.measuring import Trace, peak_memory, seconds
from common.running import main, table
from problems.base import zero_parameter
from problems.convex import PROBLEMS


def lbfgs(params: list[Tensor], history: int = 100) -> torch.optim.LBFGS:
    return torch.optim.LBFGS(params, history_size=history, line_search_fn="strong_wolfe")


def own_time(X: Tensor, y: Tensor, op: prox.Operator | None, calls: int) -> tuple[float, float]:
    """Milliseconds per call outside the closure, and their share of the run. No op: L-BFGS."""
    w = zero_parameter(X.shape[1])

    def hinge() -> Tensor:
        return losses.hinge(X @ w, y, reduction="sum")

    if op:
        trace, optimizer = Trace(hinge), UFGM([w], eps=1e-12, rtol=1e-6, prox=op)
        total = seconds(lambda: optimizer.minimize(trace, calls))
    else:
        trace, peer = Trace(lambda: hinge() + w.dot(w) / 2), lbfgs([w])
        peer.param_groups[0].update(max_iter=calls, max_eval=calls)
        total = seconds(lambda: peer.step(lambda: (peer.zero_grad(), trace())[1]))
    return 1e3 * (total - trace.seconds) / len(trace.values), 1 - trace.seconds / total


def per_call() -> None:
    torch.manual_seed(0)
    X = torch.randn(100_000, 500, dtype=torch.float64)
    dense = X, (X[:, :50].sum(1) + 3 * torch.randn(len(X))).sign()

    def rows() -> Iterator[list[str]]:
        for name, data, repeats in (
            ("colon-cancer, 2,000 parameters", classification("colon-cancer"), 9),
            ("dense 100000×500", dense, 1),
        ):
            weights = torch.linspace(0.5, 2, data[0].shape[1])
            ridges = (
                prox.Ridge(1.0),
                prox.Shift(prox.Ridge(1.0), 1e-3 * weights),
                prox.Ridge(1.0, weights),
            )
            ops = *ridges, prox.L1(1.0), None
            runs = [[own_time(*data, op, 150) for op in ops] for _ in range(repeats)]
            medians = (map(median, zip(*run, strict=True)) for run in zip(*runs, strict=True))
            yield [name, *(f"{ms:.2f} ms, {share:.0%}" for ms, share in medians)]

    table(
        "own time per call, and share of the run",
        "data | ridge | shifted | weighted | L1 | L-BFGS",
        rows(),
    )


def separable(params: list[Tensor]) -> Callable[[], Tensor]:
    """A nonsmooth closure that costs little and allocates little."""
    torch.manual_seed(0)
    goal = torch.randn(sum(p.numel() for p in params))
    parts = goal.split([p.numel() for p in params])

    def closure() -> Tensor:
        total = 0.0
        for p, part in zip(params, parts, strict=True):
            residual = p.detach() - part
            p.grad = residual.sign()
            total += residual.dot(p.grad)
        return total

    return closure


def held_bytes() -> int:
    gc.collect()
    storages = (t.untyped_storage() for t in gc.get_objects() if issubclass(type(t), Tensor))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def measure(sizes: list[int], memory: Any, steps: int = 15) -> tuple[float, float, float]:
    """Own milliseconds per call; and the memory held and at its peak, in parameter vectors."""
    params = [zero_parameter(size, dtype=torch.float32) for size in sizes]
    closure, inside = separable(params), []

    def timed() -> Tensor:
        inside.append(seconds(lambda: loss.append(closure())))
        return loss.pop()

    loss: list[Tensor] = []
    closure()
    before = held_bytes()
    if memory == "L-BFGS":
        optimizer, steps = lbfgs(params, 8), 2
    else:
        optimizer = UFGM(params, memory=memory, prox=prox.Ridge(0.5))
    with peak_memory() as peak:
        total = seconds(lambda: [optimizer.step(timed) for _ in range(steps)])
    vector = 4 * sum(sizes)
    return (
        1e3 * (total - sum(inside)) / len(inside),
        (held_bytes() - before) / vector,
        peak[0] / vector,
    )


def scaling() -> None:
    def rows() -> Iterator[list[str]]:
        for memory in (0, 8, "auto", "L-BFGS"):
            runs = [measure([10**power], memory) for power in (5, 6, 7)]
            held = ", ".join(f"{run[1]:.1f}" for run in runs)
            yield [memory, *(f"{run[0]:.1f}" for run in runs), held, f"{runs[-1][2]:.0f}"]

    measure([10], 2)
    header = "memory | ms at 1e5 | ms at 1e6 | ms at 1e7 | vectors held | peak at 1e7"
    table("float32 parameters: own time per call, and memory", header, rows())

    def many(memory: Any) -> list[Any]:
        pairs = [[measure([10**6 // k] * k, memory)[0] for k in (1, 200)] for _ in range(5)]
        one, split = map(median, zip(*pairs, strict=True))
        return [memory, f"{one:.1f}", f"{split:.1f}", f"{split / one:.2f}"]

    table(
        "1e6 parameters",
        "memory | ms, one tensor | ms, 200 tensors | ratio",
        map(many, (0, "auto")),
    )


def long_run() -> None:
    x = zero_parameter(1000, dtype=torch.float32)
    optimizer, closure, resident = UFGM([x], memory=8, prox=prox.Ridge(0.5)), separable([x]), []
    for steps in (1000, 9000, 20_000):
        for _ in range(steps):
            optimizer.step(closure)
        resident.append(f"{psutil.Process().memory_info().rss / 2**20:.1f}")
    table("resident MiB", "after 1,000 steps | 10,000 | 30,000", [resident])


def time_until_return(name: str, smoothing: bool) -> float:
    problem = PROBLEMS[name]()
    optimizer = UFGM(problem.groups, rtol=1e-6, smoothing=smoothing)
    return seconds(lambda: optimizer.minimize(Trace(problem.loss)))


def first_step_time(tensors: int, smoothing: bool) -> float:
    """For a hinge loss, with an L1 term and a ridge on each of so many parameters."""
    params = [zero_parameter(2) for _ in range(tensors)]

    def loss() -> Tensor:
        hinge = (1 - torch.cat(params).cumsum(0)).relu().sum()
        return hinge + sum(p.abs().sum() + p.square().sum() for p in params)

    optimizer = UFGM(params, smoothing=smoothing)
    return seconds(lambda: optimizer.step(Trace(loss)))


def reading() -> None:
    """What it costs to read a closure: with nothing to recognise, and with many penalties."""

    def in_vain(name: str) -> list[str]:
        ratios = (time_until_return(name, True) / time_until_return(name, False) for _ in range(15))
        return [name, f"{median(ratios):.2f}"]

    def by_tensors(tensors: int) -> list[Any]:
        added = first_step_time(tensors, True) - first_step_time(tensors, False)
        return [tensors, f"{added:.2f}", f"{1e3 * added / tensors:.1f}"]

    table(
        "closures with nothing to recognise",
        "problem | time until return, over that with smoothing=False",
        map(in_vain, ("poisson", "huber", "nnls", "softmax_digits")),
    )
    table(
        "reading and testing two penalties on each parameter",
        "tensors | seconds added to the first step | ms per tensor",
        map(by_tensors, (100, 400, 1600)),
    )


def eigenvalue() -> None:
    def row(name: str, A: Tensor) -> list[str]:
        A.requires_grad_()
        ways = losses.largest_eigenvalue, lambda A: torch.linalg.eigvalsh(A)[-1]
        runs = [[seconds(lambda way=way: way(A).backward()) for way in ways] for _ in range(15)]
        ours, full = map(median, zip(*runs, strict=True))
        return [name, f"{1e3 * ours:.0f}", f"{1e3 * full:.0f}", f"{full / ours:.1f}"]

    torch.manual_seed(0)
    A = torch.randn(800, 800, dtype=torch.float64)
    values, Q = torch.linalg.eigh(A := A + A.T)
    values[-10:] = values[-1] + 1e-6 * torch.arange(10)
    cases = {"random": A, "random, float32": A.float(), "top ten within 1e-5": Q * values @ Q.T}
    header = "matrix | largest_eigenvalue, ms | eigvalsh, ms | ratio"
    table("800×800, value and gradient", header, itertools.starmap(row, cases.items()))


if __name__ == "__main__":
    main(
        per_call=per_call,
        scaling=scaling,
        long_run=long_run,
        reading=reading,
        eigenvalue=eigenvalue,
    )
