"""Writes an optimizer's status to TensorBoard as it steps, under these tags.

- ``ufgm/``: the fields of the status, by iteration.
- ``bracket/``: the objective and the lower bound, in one chart.
- ``by_calls/``: the objective, and log₁₀ of the proved and the estimated gap, by closure calls.
- ``leader/``: for each kind of step, 1 while it leads and 0 otherwise.
- ``sparsity/``: for each group, the share of its entries that are exactly zero.
"""

from __future__ import annotations

import math
import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch

from .binding.group_keys import HOOKS
from .binding.groups import trainable
from .method.options import whole
from .optimizer import UFGM
from .status import Outcome, Status
from .tensors.sharding import local

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# The fields of the status that are logged under their own names.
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

# The lower bound joins the objective's chart once the gap is within |objective|, or within this
# share of the descent so far. Raising it shows the bound sooner, which flattens both lines more.
NEAR_SHARE = 0.1

# The tags of the two lines in that chart.
BRACKET_OBJECTIVE = "bracket/objective"
BRACKET_BOUND = "bracket/lower_bound"


def open_writer(log: str | os.PathLike[str] | SummaryWriter) -> SummaryWriter:
    """``log`` itself if it is a writer, and otherwise a new writer for that folder."""
    if hasattr(log, "add_scalar"):
        return log  # type: ignore[return-value]
    if not isinstance(log, str | os.PathLike):
        raise TypeError(f"TensorBoard logs need a folder or a SummaryWriter, got {log!r}")
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(os.fspath(log))


def write_status(writer: SummaryWriter, status: Status, prefix: str = "ufgm") -> None:
    """Log those of the ``SCALARS`` that are finite. An unknown gap would flatten every plot."""
    for name in SCALARS:
        value = getattr(status, name)
        if math.isfinite(value):
            writer.add_scalar(f"{prefix}/{name}", value, status.iteration)


def _group_name(group: dict[str, Any], index: int) -> str:
    return group.get("name", f"group_{index}")


class TensorBoardMonitor:
    """Logs an optimizer's status every ``every`` iterations, and when ``minimize`` ends.

    Logging starts at construction, and goes on until :meth:`close` or the end of a ``with``
    block. The monitor calls no closure and communicates with no other rank.

    Args:
        optimizer: A :class:`UFGM`, or a trainer's wrapper that holds one as ``optimizer``.
        log: A folder to write to, or a ``SummaryWriter``, which the caller closes. Any other
            object with ``add_scalar`` and ``flush`` gets the scalars.
        every: The number of iterations between two entries (default: 1).

    Raises:
        TypeError: If ``optimizer`` is not a UFGM, or ``log`` is neither a folder nor a writer.
        ValueError: If ``every`` is not a positive integer.

    Example:
        >>> with TensorBoardMonitor(optimizer, "runs/lasso"):
        ...     optimizer.minimize(closure)
    """

    def __init__(
        self, optimizer: UFGM, log: str | os.PathLike[str] | SummaryWriter, every: int = 1
    ) -> None:
        while not isinstance(optimizer, UFGM) and hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer  # a trainer's wrapper
        if not isinstance(optimizer, UFGM):
            raise TypeError(f"TensorBoardMonitor watches a UFGM, got {type(optimizer).__name__}")
        self._optimizer = optimizer
        self._every = whole("every", every, 1)
        self._writer = open_writer(log)
        self._owns_writer = self._writer is not log
        self._is_open = True
        self._last_status = optimizer.status  # the last one logged, or the one at construction
        self._first_objective = math.nan  # the first one logged
        self._has_seen_violation = False
        self._recognised = ""  # the last text logged on what was recognised in the closure
        self._leaders: set[str] = set()  # the kinds of step that have led
        self._ending = ""  # the last outcome and reason that were logged
        self._write_setup()
        optimizer._add_observer(self._observe)

    def close(self) -> None:
        """Log the last status and stop logging. A second call does nothing.

        The writer is flushed. It is also closed, if the monitor opened it.
        """
        if not self._is_open:
            return
        self._observe(ended=True)
        self._optimizer._remove_observer(self._observe)
        self._is_open = False
        if self._owns_writer:
            self._writer.close()

    def __enter__(self) -> TensorBoardMonitor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _write_setup(self) -> None:
        """Log the options as hparams, and the layout of the chart with two lines."""
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        if not isinstance(self._writer, SummaryWriter):  # other tools' writers get the scalars
            return
        metrics = dict.fromkeys(("ufgm/objective", "ufgm/gap", "ufgm/evaluations"), 0)
        # add_hparams would open a second run, apart from the curves.
        for summary in hparams(self._hyperparameters(), metrics):
            self._writer._get_file_writer().add_summary(summary)
        chart = ["Multiline", [BRACKET_OBJECTIVE, BRACKET_BOUND]]
        self._writer.add_custom_scalars({"ufgm": {"objective and lower bound": chart}})

    def _hyperparameters(self) -> dict[str, Any]:
        """The optimizer's options and the groups' hooks, as values that TensorBoard accepts."""
        options = asdict(self._optimizer._options)
        values = {name: "none" if value is None else value for name, value in options.items()}
        for index, group in enumerate(self._optimizer.param_groups):
            for key in (*HOOKS, "weight_decay"):
                if group.get(key):
                    values[f"{_group_name(group, index)}/{key}"] = str(group[key])
        return values

    def _observe(self, ended: bool) -> None:
        """The optimizer calls this after each step, and with ``ended`` after ``minimize``."""
        # Reading the status may wait for the device, so the count is looked at first.
        if ended or self._optimizer._current_session().context.tally.iteration % self._every == 0:
            self._write_if_new(self._optimizer.status)
        if ended:
            self._writer.flush()

    def _write_if_new(self, status: Status) -> None:
        self._write_ending(status)  # a budget can end a run with no further call
        last = self._last_status
        if status.iteration == last.iteration and status.evaluations == last.evaluations:
            return
        self._last_status = status
        write_status(self._writer, status)
        self._write_bracket(status)
        self._write_by_calls(status)
        self._write_recognised(status.iteration)
        self._write_leader(status.iteration)
        self._write_violation(status)
        self._write_sparsity(status.iteration)

    def _write_bracket(self, status: Status) -> None:
        """Log the objective, and the lower bound unless it is so low as to flatten both lines."""
        if math.isnan(self._first_objective):
            self._first_objective = status.objective
        if math.isfinite(status.objective):
            self._writer.add_scalar(BRACKET_OBJECTIVE, status.objective, status.iteration)
        descent = self._first_objective - status.objective
        is_near = status.gap <= max(NEAR_SHARE * descent, abs(status.objective))
        if is_near and math.isfinite(status.lower_bound):
            self._writer.add_scalar(BRACKET_BOUND, status.lower_bound, status.iteration)

    def _write_by_calls(self, status: Status) -> None:
        """Log against closure calls, by which runs of different methods can be compared."""
        if math.isfinite(status.objective):
            self._writer.add_scalar("by_calls/objective", status.objective, status.evaluations)
        for name in ("gap", "estimated_gap"):
            gap = getattr(status, name)
            if 0 < gap < math.inf:
                tag = f"by_calls/log10_{name}"
                self._writer.add_scalar(tag, math.log10(gap), status.evaluations)

    def _write_recognised(self, iteration: int) -> None:
        """Log the text of ``explain``, whenever it changes."""
        recognised = self._optimizer.explain()
        if recognised != self._recognised and hasattr(self._writer, "add_text"):
            self._writer.add_text("ufgm/recognised", recognised, iteration)
        self._recognised = recognised

    def _write_ending(self, status: Status) -> None:
        """Log the outcome and its reason, whenever they change."""
        ending = "" if status.outcome is Outcome.RUNNING else f"{status.outcome}: {status.reason}"
        if ending and ending != self._ending and hasattr(self._writer, "add_text"):
            self._writer.add_text("ufgm/outcome", ending, status.iteration)
        self._ending = ending

    def _write_leader(self, iteration: int) -> None:
        leader = self._optimizer._current_session().solver.leader
        if not leader:
            return
        self._leaders.add(leader)
        for name in self._leaders:
            self._writer.add_scalar(f"leader/{name}", 1.0 if name == leader else 0.0, iteration)

    def _write_violation(self, status: Status) -> None:
        """Log the violation from the first positive one on, so that only constraints get a plot."""
        if status.violation > 0:
            self._has_seen_violation = True
        if self._has_seen_violation:
            self._writer.add_scalar("ufgm/violation", status.violation, status.iteration)

    def _write_sparsity(self, iteration: int) -> None:
        """Log each group's share of exact zeros on this rank, with one wait for the device."""
        shares = {}
        for index, group in enumerate(self._optimizer.param_groups):
            params = [local(p.detach()) for p in trainable(group)]
            size = sum(p.numel() for p in params)
            if size:
                zeros = torch.stack([(p == 0).sum() for p in params]).sum()
                shares[_group_name(group, index)] = zeros / size
        if not shares:
            return
        values = torch.stack(list(shares.values())).tolist()
        for name, share in zip(shares, values, strict=True):
            self._writer.add_scalar(f"sparsity/{name}", share, iteration)
