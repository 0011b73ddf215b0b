"""A run bound to live parameter groups, which notices when they change under it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..method.context import Context
from ..method.hints import Hints
from ..method.notices import Notice
from ..method.options import Options
from ..method.solver import Solver
from ..method.steps.stochastic import Stochastic
from ..reading.reader import Reader
from ..tensors.sharding import local
from . import groups
from .layout import MARK, Layout, mark_gradients
from .oracle import ClosureOracle, Tracer
from .ranks import Ranks

WATCHED = (*groups.HOOKS, "weight_decay")

# A model with several matrices and more entries than this counts as a large network. The line
# search holds about 150 copies of the parameters, or 20 MB here, and raising this raises that.
LARGE_NETWORK = 2**15

Groups = Sequence[dict[str, Any]]


def identity(param_groups: Groups) -> list[Any]:
    """What a session is built from; while it stays, the session stays."""
    found: list[Any] = []
    for group in param_groups:
        found += (*group, *map(id, map(group.get, WATCHED)))
        found += [(id(p), p.dtype, p.device, p.shape) for p in group["params"] if p.requires_grad]
    return found


def capacity(options: Options, params: Sequence[Tensor]) -> int:
    return options.capacity(sum(p.numel() * p.element_size() for p in params))


class Session:
    def __init__(
        self, param_groups: Groups, options: Options, hints: Hints, process_group: Any
    ) -> None:
        self.identity = identity(param_groups)
        self._held = [dict(group) for group in param_groups]  # so that no id is used again
        self.layout = Layout([p for group in param_groups for p in groups.trainable(group)])
        ranks = Ranks.of(self.layout.params, process_group)
        self.space, rows = groups.composite(param_groups), capacity(options, self.layout.params)
        # The paper's own algorithms take F as it is written.
        reads = options.smoothing and options.restart is not False and rows > 0 and not ranks.groups
        self.reader = Reader(self.layout.params, self.space, reads)
        self.oracle = ClosureOracle(self.layout, ranks, self.reader)
        x = self.layout.read()
        groups.check_values(self.space, x)
        self.hooks, self.checksums = groups.settings(param_groups)
        self.behaviour: list[float] = []  # of users' own hooks, at the last iterate
        self.begun = False  # until then, the problem is still being set up
        self.context = Context(self.oracle, self.space, options, hints, rows, x)
        self.solver = Solver(self.context)

    def serves(self, param_groups: Groups) -> bool:
        return identity(param_groups) == self.identity

    def _read(self, tensors: Sequence[Tensor]) -> list[float]:
        return self.oracle.read(*tensors).tolist() if tensors else []

    def same(self, now: Sequence[float], before: Sequence[float]) -> bool:
        rounding = 16 * torch.finfo(self.layout.params[0].dtype).eps
        return len(now) == len(before) and all(
            math.isclose(a, b, rel_tol=rounding) or (math.isnan(a) and math.isnan(b))
            for a, b in zip(now, before, strict=True)
        )

    def mark_resumed(self, behaviour: list[float]) -> None:
        """It continues a saved problem, whose hooks had this ``behaviour`` at the last iterate."""
        self.begun = True
        self.behaviour = behaviour

    def problem_changed(self) -> None:
        """The penalty, the constraint or the set of parameters is no longer the same."""
        self.solver.forget()
        if self.context.hints.any_left:
            self.context.hints.drop_all()
            self.context.warn(Notice.NEW_GROUPS)

    def is_current(self) -> bool:
        """Whether the run still describes the parameters and hooks; if not, it is forgotten."""
        if run := self.solver.run:
            y = run.y.x
            edited = torch.dist(self.layout.read(), y, 0)  # the entries that differ
            edits, *behaviour = self._read([edited, *groups.behaviour(self.space, y)])
            if not self.same(behaviour, self.behaviour):
                self.problem_changed()
            elif edits:
                self.solver.forget()
        elif (sampler := self.solver.sampler) and self._edited(sampler.rule):
            sampler.adopt(self.layout.read())
        return bool(self.solver.run or self.solver.sampler)

    def _edited(self, rule: Stochastic) -> bool:
        """Comparing values would wait for a device, so there it takes an in-place edit's mark."""
        if not (rule.y.is_cpu or self.layout.touched()):
            return False
        edited = not rule.is_in_place()
        return edited if self.oracle.alone else bool(self._read([rule.y.new_full((), edited)])[0])

    def begin(
        self, sampling: bool = False, looping: bool = False, accumulated: bool = False
    ) -> None:
        self.begun = True
        self.oracle.check_ranks_again()
        options = self.context.options
        tentative = looping and self._starts_tentatively(accumulated)
        if sampling or tentative or options.stochastic is True:
            self.oracle.trace_next_call(None)  # such steps use the user's gradients
            self.solver.sample_from(self.layout.read(), tentative and not sampling)
        else:
            self.solver.begin(self.layout.read())

    def _starts_tentatively(self, accumulated: bool) -> bool:
        """Whether a loop's first step must be a stochastic one, in case its closure is a batch.

        Only the second step can tell. A line search on one batch can be undone then, but a large
        network has no room for it, and it would drop gradients that the user has accumulated.
        """
        if self.context.tally.iteration or not self.context.options.may_sample:
            return False
        matrices = sum(len(shape) > 1 for shape in self.layout.shapes)
        return matrices > 1 and (accumulated or self.space.size > LARGE_NETWORK)

    def accumulated(self) -> bool:
        """Whether the user has gradients in the parameters. A run warns if it has to drop any."""
        if not (own := self.layout.users_gradients()):
            return False
        if not self.solver.sampler and Notice.ACCUMULATED.name not in self.context.tally.warned:
            # One backward pass onto a step's own gradient is a look at the loss, with no zero_grad.
            own = [grad for grad in own if getattr(grad, MARK, -2) != grad._version - 1]
            dense = [grad for grad in own if not grad.is_sparse and local(grad).any()]
            holders = (p for p in self.layout.params if any(p.grad is grad for grad in dense))
            if (p := next(holders, None)) is not None:
                tracer = Tracer(p, lambda: self.context.warn(Notice.ACCUMULATED))
                self.oracle.trace_next_call(tracer)
        return True

    def loss(self) -> Tensor:
        """What the closure returns at the parameters, with any penalty that was read from it."""
        if not ((run := self.solver.run) and self.reader.penalty):
            return self.solver.loss()
        return (self.reader.moved(run.y.x)[0] + run.y.loss).to(run.y.x.dtype)

    def settle(self) -> None:
        """Leave the last accepted point in the parameters."""
        if (x := self.solver.x) is not None:
            self.layout.write(x)
        self.layout.mark()
        if run := self.solver.run:
            slope = run.y.cut.slope
            self.layout.write_gradient(
                slope + self.reader.moved(run.y.x)[1] if self.reader.penalty else slope.clone()
            )
            self.behaviour = self._read(groups.behaviour(self.space, run.y.x))
        mark_gradients(self.layout.params)
