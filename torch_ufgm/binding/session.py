"""A run bound to live parameter groups, which notices when they change under it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..method.black_box import BlackBox
from ..method.notices import Notice
from ..method.records import Ledger
from ..method.run import Run
from ..options import Options
from ..status import UFGMWarning
from . import groups
from .layout import Layout
from .oracle import ClosureOracle
from .ranks import Ranks

Groups = Sequence[dict[str, Any]]


def identity(param_groups: Groups) -> list[Any]:
    """The objects that a session is built from; while they stay, it stays."""
    found: list[Any] = []
    for group in param_groups:
        found += [*group, *map(group.get, groups.HOOKS)]
        for p in groups.trainable(group):
            found += [p, p.dtype, p.device]
    return found


def capacity(options: Options, params: Sequence[Tensor]) -> int:
    return options.capacity(sum(p.numel() * p.element_size() for p in params))


class Session:
    def __init__(self, param_groups: Groups, options: Options, process_group: Any) -> None:
        self.identity = identity(param_groups)
        self.layout = Layout([p for group in param_groups for p in groups.trainable(group)])
        self.shapes = [p.shape for p in self.layout.params]
        self.oracle = ClosureOracle(self.layout, Ranks.of(self.layout.params, process_group))
        self.space = groups.composite(param_groups)
        x = self.layout.read()
        groups.check_values(self.space, x)
        self.hooks, sums = groups.settings(param_groups)
        self.checksums = self._read(sums)
        self.behaviour: list[float] = []  # of users' own hooks, at the last iterate
        self.begun = False  # until then, the problem is still being set up
        problem = BlackBox(self.oracle, self.space, capacity(options, self.layout.params), x)
        self.run = Run(problem, options, Ledger(), x, self.warn_once)

    def serves(self, param_groups: Groups) -> bool:
        now = identity(param_groups)
        return (
            len(now) == len(self.identity)
            and all(
                a is b or (isinstance(a, torch.device) and a == b)
                for a, b in zip(now, self.identity, strict=True)
            )
            and self.shapes == [p.shape for p in self.layout.params]
        )

    def _read(self, tensors: Sequence[Tensor]) -> list[float]:
        return self.oracle.read(*tensors).tolist() if tensors else []

    def same(self, now: Sequence[float], before: Sequence[float]) -> bool:
        rounding = 16 * self.run.finfo.eps
        return len(now) == len(before) and all(
            math.isclose(a, b, rel_tol=rounding) or (math.isnan(a) and math.isnan(b))
            for a, b in zip(now, before, strict=True)
        )

    def warn_once(self, notice: Notice) -> None:
        if notice.name not in self.run.ledger.warned:
            self.run.ledger.warned.append(notice.name)
            warnings.warn(notice.value, UFGMWarning, stacklevel=2)

    def problem_changed(self) -> None:
        """The penalty, the constraint or the set of parameters is no longer the same."""
        self.run.forget()
        options = self.run.options
        if options.optimal_value is not None or options.radius is not None:
            options.optimal_value = options.radius = None
            self.warn_once(Notice.NEW_GROUPS)

    def is_current(self) -> bool:
        """Whether the run still describes the parameters and hooks; if not, it is forgotten."""
        run = self.run
        if run.found:
            y = run.found.epoch.y.x
            edited = self.layout.read().ne(y).any().to(y)
            edits, *behaviour = self._read([edited, *groups.behaviour(self.space, y)])
            if not self.same(behaviour, self.behaviour):
                self.problem_changed()
            elif edits:
                run.forget()
        return run.found is not None

    def begin(self) -> None:
        self.begun, self.oracle.checked = True, False
        self.run.begin(self.layout.read())

    def settle(self) -> None:
        """Leave the last accepted point in the parameters."""
        if found := self.run.found:
            self.layout.write(found.epoch.y.x)
            self.behaviour = self._read(groups.behaviour(self.space, found.epoch.y.x))
        elif self.run.starting_from is not None:
            self.layout.write(self.run.starting_from)
