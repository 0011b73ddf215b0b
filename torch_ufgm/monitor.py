"""A run's status, written to TensorBoard."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

import torch

from .binding.groups import trainable
from .binding.ranks import local
from .optimizer import UFGM
from .options import whole
from .status import Status

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

SCALARS = ("objective", "lower_bound", "gap", "L", "evaluations", "backtracks", "restarts")


def open_writer(log: str | os.PathLike[str] | SummaryWriter) -> SummaryWriter:
    if hasattr(log, "add_scalar"):
        return log  # type: ignore[return-value]
    if not isinstance(log, str | os.PathLike):
        raise TypeError(f"TensorBoard logs need a folder or a SummaryWriter, got {log!r}")
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(os.fspath(log))


def write_status(writer: SummaryWriter, status: Status, prefix: str = "ufgm") -> None:
    """Log the scalars that are known: an unknown gap would flatten every plot."""
    for name in SCALARS:
        if math.isfinite(value := getattr(status, name)):
            writer.add_scalar(f"{prefix}/{name}", value, status.iteration)


class TensorBoardMonitor:
    """Logs an optimizer's status every ``every`` iterations, and when ``minimize`` ends.

    ``log`` is a folder, or a ``SummaryWriter`` that stays its owner's to close. The monitor
    calls no closure and communicates with no other rank.
    """

    def __init__(
        self, optimizer: UFGM, log: str | os.PathLike[str] | SummaryWriter, every: int = 1
    ) -> None:
        while not isinstance(optimizer, UFGM) and hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer  # a trainer's wrapper
        if not isinstance(optimizer, UFGM):
            raise TypeError(f"TensorBoardMonitor watches a UFGM, got {type(optimizer).__name__}")
        self._optimizer, self._every = optimizer, whole("every", every, 1)
        self._writer = open_writer(log)
        self._owns_writer = self._writer is not log
        self._written, self._constrained = optimizer.status, False
        optimizer._observers.append(self._observe)

    def _observe(self, ended: bool) -> None:
        status = self._optimizer.status
        due = ended or status.iteration % self._every == 0
        if due and status.evaluations != self._written.evaluations:
            self._written = status
            write_status(self._writer, status)
            self._write_sparsity(status.iteration)
            self._constrained |= status.violation > 0
            if self._constrained:
                self._writer.add_scalar("ufgm/violation", status.violation, status.iteration)
        if ended:
            self._writer.flush()

    def _write_sparsity(self, iteration: int) -> None:
        shares = {}
        for index, group in enumerate(self._optimizer.param_groups):
            params = [local(p.detach()) for p in trainable(group)]
            if size := sum(p.numel() for p in params):
                zeros = torch.stack([(p == 0).sum() for p in params]).sum()
                shares[group.get("name", f"group_{index}")] = zeros / size
        values = torch.stack(list(shares.values())).tolist() if shares else []
        for name, share in zip(shares, values, strict=True):
            self._writer.add_scalar(f"sparsity/{name}", share, iteration)

    def close(self) -> None:
        """Log the last status and stop watching."""
        if self._observe in self._optimizer._observers:
            self._observe(ended=True)
            self._optimizer._observers.remove(self._observe)
            if self._owns_writer:
                self._writer.close()

    def __enter__(self) -> TensorBoardMonitor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
