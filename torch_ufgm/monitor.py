"""A run's status, written to TensorBoard."""

from __future__ import annotations

import math
import os
from dataclasses import asdict
from typing import TYPE_CHECKING

import torch

from .binding.groups import HOOKS, trainable
from .method.options import whole
from .optimizer import UFGM
from .status import Status
from .tensors.sharding import local

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

SCALARS = (
    "objective",
    "lower_bound",
    "gap",
    "L",
    "evaluations",
    "backtracks",
    "restarts",
    "estimated_gap",
)
NEAR = 0.1  # of the descent so far: a gap that suits the chart even if the objective nears zero
BRACKET = ["bracket/objective", "bracket/lower_bound"]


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
        self._found = ""  # what was recognised in the closure
        self._leaders: set[str] = set()  # the kinds of step that have led
        self._first = math.nan  # the objective when logging began
        self._describe()
        optimizer._observers.append(self._observe)

    def _describe(self) -> None:
        """The options as hparams, and the layout of the chart with two lines."""
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        if not isinstance(self._writer, SummaryWriter):  # other tools' writers get the scalars
            return
        given = asdict(self._optimizer._options)
        options = {name: "none" if value is None else value for name, value in given.items()}
        for index, group in enumerate(self._optimizer.param_groups):
            for key in (*HOOKS, "weight_decay"):
                if group.get(key):
                    options[f"{group.get('name', f'group_{index}')}/{key}"] = str(group[key])
        # add_hparams would open a second run, apart from the curves.
        metrics = dict.fromkeys(("ufgm/objective", "ufgm/gap", "ufgm/evaluations"), 0)
        for summary in hparams(options, metrics):
            self._writer._get_file_writer().add_summary(summary)
        self._writer.add_custom_scalars(
            {"ufgm": {"objective and lower bound": ["Multiline", BRACKET]}}
        )

    def _write_charts(self, status: Status) -> None:
        if math.isnan(self._first):
            self._first = status.objective
        # A bound that is far down would flatten both lines.
        near = status.gap <= max(NEAR * (self._first - status.objective), abs(status.objective))
        for tag, value in zip(
            BRACKET, [status.objective] + [status.lower_bound] * near, strict=False
        ):
            if math.isfinite(value):
                self._writer.add_scalar(tag, value, status.iteration)
        for name in ("gap", "estimated_gap"):
            if 0 < (gap := getattr(status, name)) < math.inf:
                self._writer.add_scalar(
                    f"by_calls/log10_{name}", math.log10(gap), status.evaluations
                )
        session = self._optimizer._current_session()
        if (found := str(session.reader)) != self._found and hasattr(self._writer, "add_text"):
            self._writer.add_text("ufgm/recognised", found or "nothing", status.iteration)
        self._found = found
        if leader := session.solver.leader:
            self._leaders.add(leader)
            for name in self._leaders:
                self._writer.add_scalar(f"leader/{name}", float(name == leader), status.iteration)
        self._constrained |= status.violation > 0
        if self._constrained:
            self._writer.add_scalar("ufgm/violation", status.violation, status.iteration)

    def _observe(self, ended: bool) -> None:
        # Reading the status may wait for the device, so the count is looked at first.
        due = ended or self._optimizer._current_session().context.tally.iteration % self._every == 0
        status = self._optimizer.status if due else self._written
        if (status.iteration, status.evaluations) != (
            self._written.iteration,
            self._written.evaluations,
        ):
            self._written = status
            write_status(self._writer, status)
            self._write_charts(status)
            self._write_sparsity(status.iteration)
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
