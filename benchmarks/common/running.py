"""Runs a script's sections and jobs, and prints its tables as Markdown."""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch
from threadpoolctl import threadpool_limits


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
