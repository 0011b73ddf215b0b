"""Measures closure calls, time and memory."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor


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
