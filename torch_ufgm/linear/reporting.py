"""Shows the progress of a fit on a progress bar, and logs it for TensorBoard."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm.auto import tqdm

from ..monitor import open_writer, write_status
from ..status import Status
from .estimate import Estimate

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def open_log(
    log_dir: str | os.PathLike[str] | None,
) -> AbstractContextManager[SummaryWriter | None]:
    """Return a context with the TensorBoard writer for one fit, or None if there is no folder."""
    if not log_dir:
        return nullcontext()
    return open_writer(_claim_run_folder(Path(log_dir)))


def _claim_run_folder(folder: Path) -> Path:
    """Return ``folder`` itself for its first fit, and new subfolders fit_2, fit_3, … after that.

    Each claim creates a file or a folder that must not exist yet, so parallel fits never share one.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.iterdir()):
        with suppress(FileExistsError):
            (folder / ".fit_1").touch(exist_ok=False)
            return folder
    numbers = itertools.count(2)
    while True:
        subfolder = folder / f"fit_{next(numbers)}"
        with suppress(FileExistsError):
            subfolder.mkdir()
            return subfolder


@contextmanager
def reporter(
    name: str, verbose: bool, writer: SummaryWriter | None
) -> Iterator[Callable[[Estimate], None]]:
    """Provide a function that reports an estimate under ``name``, to a bar and to the writer."""
    with tqdm(desc=name, unit="step") if verbose else nullcontext() as bar:

        def report(estimate: Estimate) -> None:
            if bar is not None:
                bar.set_postfix(objective=estimate.objective, gap=estimate.gap, refresh=False)
                bar.update(estimate.steps - bar.n)
            if writer is not None:
                write_status(writer, _as_status(estimate), name)

        yield report


def _as_status(estimate: Estimate) -> Status:
    """Return the estimate as the optimizer's status, so that both are logged under the same tags.

    A Newton step carries no momentum from the one before, so each counts as a restart.
    """
    return Status(
        iteration=estimate.steps,
        evaluations=estimate.evaluations,
        objective=estimate.objective,
        lower_bound=estimate.lower_bound,
        gap=estimate.objective - estimate.lower_bound,
        L=estimate.L if estimate.steps > 0 else math.nan,
        restarts=estimate.steps,
        backtracks=estimate.backtracks,
    )
