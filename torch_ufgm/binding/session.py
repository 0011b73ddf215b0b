"""Connects a solver to the optimizer's live parameter groups.

The solver works on a flat vector of its own, but between two steps the user may edit the
parameters, accumulate gradients, or change what a hook computes. Before a step the session looks
for such changes, and after it the session writes the iterate and its gradient into the parameters.
If the groups hold other parameters or other hooks, the optimizer builds a new session.
"""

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
from ..reading import explanations
from ..reading.reader import Reader
from ..tensors.sharding import local
from . import groups, hook_checks
from .gradient_marks import has_one_pass_since_mark, mark_gradients, users_gradients
from .group_keys import HOOKS
from .layout import Layout
from .oracle import ClosureOracle
from .ranks import Ranks
from .tracer import Tracer

# The keys of a group whose values define Ψ and the geometry.
PROBLEM_KEYS = (*HOOKS, "weight_decay")

# A model with several matrices and more entries than this counts as a large network. The line
# search holds about 150 copies of the parameters, or 20 MB here, and raising this raises that.
LARGE_NETWORK = 2**15

# Two checksums of a hook count as equal if they differ by at most this many roundings. Raising it
# lets larger changes of a hook go unnoticed.
CHECKSUM_ROUNDINGS = 16

Groups = Sequence[dict[str, Any]]


def identity(param_groups: Groups) -> list[Any]:
    """The groups' keys, hooks and trainable parameters, in a form that is quick to compare."""
    found: list[Any] = []
    for group in param_groups:
        found += group.keys()
        found += map(id, map(group.get, PROBLEM_KEYS))
        found += [(id(p), p.dtype, p.device, p.shape) for p in group["params"] if p.requires_grad]
    return found


def capacity(options: Options, params: Sequence[Tensor]) -> int:
    """The number of rows that the memory has for these parameters."""
    return options.capacity(sum(p.numel() * p.element_size() for p in params))


def _why_not_read(options: Options, rows: int, is_shared: bool) -> str:
    """Why the closure is not to be read, for ``explain``. It is "" if the closure is to be read."""
    if options.stochastic is True:
        return explanations.STOCHASTIC
    if not options.smoothing:
        return explanations.SMOOTHING_OFF
    if options.restart is False or rows == 0:
        return explanations.AS_WRITTEN
    return explanations.SEVERAL_PROCESSES if is_shared else ""


class Session:
    """The layout, the oracle and the solver for one set of parameters and hooks."""

    def __init__(
        self, param_groups: Groups, options: Options, hints: Hints, process_group: Any
    ) -> None:
        self._identity = identity(param_groups)
        # The identity holds ids. These references keep Python from giving them to new objects.
        self._kept_alive = [dict(group) for group in param_groups]
        self.layout = Layout([p for group in param_groups for p in groups.trainable(group)])
        ranks = Ranks.of(self.layout.params, process_group)
        self.space = groups.composite(param_groups)  # Ψ as the groups give it
        rows = capacity(options, self.layout.params)
        switched_off = _why_not_read(options, rows, is_shared=bool(ranks.groups))
        self.reader = Reader(self.layout.params, self.space, switched_off, not options.paper_only)
        self.oracle = ClosureOracle(self.layout, ranks, self.reader)
        x = self.layout.read()
        hook_checks.check_values(self.space, x)
        self.settings = hook_checks.settings(param_groups)
        self.behaviour: list[float] = []  # checksums of users' own hooks, at the last iterate
        self.begun = False  # until the first step, the problem is still being set up
        self.accumulated = False  # the last ``find_accumulated`` found gradients of the user's
        self.context = Context(self.oracle, self.space, options, hints, rows, x)
        self.solver = Solver(self.context)

    def serves(self, param_groups: Groups) -> bool:
        """Whether the groups still hold the parameters and hooks that this was built from."""
        return identity(param_groups) == self._identity

    def checksums_match(self, now: Sequence[float], before: Sequence[float]) -> bool:
        """Whether two lists of checksums are equal up to rounding. NaN matches NaN."""
        rounding = CHECKSUM_ROUNDINGS * torch.finfo(self.layout.params[0].dtype).eps
        return len(now) == len(before) and all(
            math.isclose(a, b, rel_tol=rounding) or (math.isnan(a) and math.isnan(b))
            for a, b in zip(now, before, strict=True)
        )

    def mark_resumed(self, behaviour: list[float]) -> None:
        """Continue a saved problem, whose hooks had this ``behaviour`` at the last iterate."""
        self.begun = True
        self.behaviour = behaviour

    def problem_changed(self) -> None:
        """Drop the run and the hints, as Ψ or the set of parameters is no longer the same."""
        self.solver.forget()
        if self.context.hints.any_left:
            self.context.hints.drop_all()
            self.context.warn(Notice.NEW_GROUPS)

    def take_up_edits(self) -> bool:
        """Act on the user's edits to parameters and hooks. Returns whether the solver can go on.

        A run is dropped after any edit. Stochastic steps go on from the edited parameters.
        """
        run = self.solver.run
        sampler = self.solver.sampler
        if run:
            y = run.y.x
            differing_entries = torch.dist(self.layout.read(), y, 0)
            checksums = hook_checks.behaviour(self.space, y)
            edits, *behaviour = self._read([differing_entries, *checksums])
            if not self.checksums_match(behaviour, self.behaviour):
                self.problem_changed()
            elif edits:
                self.solver.forget()
        elif sampler and self._edited_under(sampler.rule):
            sampler.adopt(self.layout.read())
        return bool(self.solver.run or self.solver.sampler)

    def _edited_under(self, rule: Stochastic) -> bool:
        """Whether, on any rank, the parameters differ from what the stochastic rule left there."""
        # Comparing values waits for a device, so there it is done only after an in-place edit.
        if not (rule.y.is_cpu or self.layout.touched()):
            return False
        edited = not rule.is_in_place()
        if self.oracle.alone:
            return edited
        return bool(self._read([rule.y.new_full((), edited)])[0])

    def _read(self, tensors: Sequence[Tensor]) -> list[float]:
        return self.oracle.read(*tensors).tolist() if tensors else []

    def begin(self, sampling: bool = False, looping: bool = False) -> None:
        """Start a run, or stochastic steps, at the parameters.

        Args:
            sampling: The step has no closure, so it must be a stochastic one.
            looping: The step comes from the user's own loop, and not from ``minimize``.
        """
        self.begun = True
        self.oracle.check_ranks_again()
        options = self.context.options
        tentative = looping and self._starts_tentatively()
        if sampling or tentative or options.stochastic is True:
            self.oracle.trace_next_call(None)  # stochastic steps use the user's gradients
            self.solver.sample_from(self.layout.read(), tentative and not sampling)
        else:
            self.solver.begin(self.layout.read())

    def _starts_tentatively(self) -> bool:
        """Whether a loop's first step must be a stochastic one, in case its closure is a batch.

        Only the second step can tell. A line search on one batch can be undone then, but a large
        network has no room for it, and it would drop gradients that the user has accumulated.
        """
        if self.context.tally.iteration or not self.context.options.may_sample:
            return False
        matrices = [shape for shape in self.layout.shapes if len(shape) > 1]
        is_network = len(matrices) > 1
        return is_network and (self.accumulated or self.space.size > LARGE_NETWORK)

    def find_accumulated(self) -> None:
        """Note whether the user has gradients in the parameters. A run warns if it drops any."""
        gradients = users_gradients(self.layout.params)
        self.accumulated = bool(gradients)
        if not gradients:
            return
        has_warned = Notice.ACCUMULATED.name in self.context.tally.warned
        if not (self.solver.sampler or has_warned):
            self._trace_one_of(gradients)

    def _trace_one_of(self, gradients: list[Tensor]) -> None:
        """Have the next call show whether the closure relies on one of these, and warn if so."""
        # One backward pass onto a step's own gradient is a look at the loss, with no zero_grad.
        accumulated = [grad for grad in gradients if not has_one_pass_since_mark(grad)]
        nonzero = [grad for grad in accumulated if not grad.is_sparse and local(grad).any()]
        for p in self.layout.params:
            if any(p.grad is grad for grad in nonzero):
                tracer = Tracer(p, warn=lambda: self.context.warn(Notice.ACCUMULATED))
                self.oracle.trace_next_call(tracer)
                return

    def loss(self) -> Tensor:
        """What the closure returns at the parameters, with any penalty that was read from it."""
        run = self.solver.run
        if not (run and self.reader.penalty):
            return self.solver.loss()
        y = run.y
        return (self.reader.penalty.evaluate(y.x).value + y.loss).to(y.x.dtype)

    def explanation(self) -> str:
        """What has been recognised in the closure, and what stood in the way of the rest."""
        if self.solver.sampler:
            return explanations.report([], [explanations.STOCHASTIC])
        return self.reader.explanation()

    def write_iterate(self) -> None:
        """Leave the last accepted point, and the closure's gradient there, in the parameters."""
        x = self.solver.x
        if x is not None:
            self.layout.write(x)
        self.layout.mark()
        run = self.solver.run
        if run:
            y = run.y
            if self.reader.penalty:
                gradient = y.cut.slope + self.reader.penalty.evaluate(y.x).gradient
            else:
                gradient = y.cut.slope.clone()
            self.layout.write_gradient(gradient)
            self.behaviour = self._read(hook_checks.behaviour(self.space, y.x))
        mark_gradients(self.layout.params)
