"""What the benchmarks share. Each prints its tables as Markdown."""

import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_ufgm import UFGMWarning, datasets

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs" / "images"
warnings.simplefilter("ignore", UFGMWarning)


def data_file(name: str) -> Path:
    if "TORCH_UFGM_DATA" not in os.environ:
        sys.exit("Set TORCH_UFGM_DATA to the folder of data sets: see docs/benchmarks.md")
    return Path(os.environ["TORCH_UFGM_DATA"]) / name


def optima(case: str) -> dict[str, float]:
    return json.loads(data_file("optima.json").read_text())[case]


def classification(name: str, **options: Any) -> tuple[Tensor, Tensor]:
    X, y = datasets.load_libsvm(data_file(name), **options)
    return X, 2 * (y <= 10 if name.startswith("news20") else y == y.max()).to(y) - 1


def laplacian(name: str) -> Tensor:
    W = datasets.load_gset(data_file(name))
    return W.sum(1).diag() - W


def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


class Arrived(Exception):
    """Raised by a closure, to stop a solver that has got there."""


class Trace:
    """A closure that records the objective at every call, and the time spent inside it."""

    def __init__(self, loss: Callable[[], Tensor], psi: Callable[[], Any] = float) -> None:
        self.loss, self.psi = loss, psi
        self.values: list[float] = []
        self.seconds = 0.0
        self.bookkeeping = 0.0  # the part of that time which only the record needs

    def __call__(self) -> Tensor:
        start = time.perf_counter()
        loss = self.loss()
        loss.backward()
        done = time.perf_counter()
        with torch.no_grad():
            self.values.append(loss.item() + float(self.psi()))
        self.bookkeeping += time.perf_counter() - done
        self.seconds += time.perf_counter() - start
        return loss

    def best(self) -> np.ndarray:
        return np.fmin.accumulate(self.values)

    def calls_to(self, optimum: float, accuracy: float) -> str:
        """The calls to that gap, relative unless the optimum is 0; or (the gap that was left)."""
        gaps = (self.best() - optimum) / (abs(optimum) or 1.0)
        return str((gaps <= accuracy).argmax() + 1) if gaps[-1] <= accuracy else f"({gaps[-1]:.0e})"


def figure_1_loss(x: Tensor, c: float) -> Callable[[], Tensor]:
    """The paper's ``‖A₁x − b₁‖² / 2 + c ‖A₂x − b₂‖₁``, whose minimum is 0."""
    rng = np.random.default_rng(0)
    A, solution = torch.tensor(rng.normal(size=(4000, 1000))), torch.tensor(rng.normal(size=1000))
    b = A @ solution

    def loss() -> Tensor:
        smooth, nonsmooth = (A @ x - b).chunk(2)
        return smooth.square().sum() / 2 + c * nonsmooth.abs().sum()

    return loss


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


@contextmanager
def peak_memory() -> Iterator[list[int]]:
    """The most resident bytes that the block adds, sampled every millisecond."""
    process, done, peak = psutil.Process(), threading.Event(), [0]
    base = process.memory_info().rss

    def watch() -> None:
        while not done.wait(1e-3):
            peak[0] = max(peak[0], process.memory_info().rss - base)

    threading.Thread(target=watch, daemon=True).start()
    yield peak
    done.set()


def _one_thread() -> None:
    threadpool_limits(1)
    torch.set_num_threads(1)


def in_parallel(
    job: Any, arguments: list[tuple[Any, ...]], workers: int | None = None
) -> dict[Any, Any]:
    """``job(*each)`` in one-thread processes."""
    with ProcessPoolExecutor(workers, get_context("spawn"), _one_thread) as pool:
        results = list(pool.map(job, *zip(*arguments, strict=True)))
    return dict(zip(arguments, results, strict=True))


def table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n### {title}\n\n| {header} |\n{'|---' * (header.count('|') + 1)}|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def main(**sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all."""
    if unknown := set(sys.argv[1:]) - sections.keys():
        sys.exit(f"unknown section {', '.join(unknown)}: choose from {', '.join(sections)}")
    for name in sys.argv[1:] or sections:
        sections[name]()
