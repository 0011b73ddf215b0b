"""Copies a session's state into a ``Snapshot``, and continues a snapshot in a new session.

A snapshot carries a run into a ``state_dict`` (see ``checkpoint.py``), and from one session to the
next when the parameter groups change. Its ``numbers`` have these keys, which are part of the
checkpoint format. All but the first two may be missing.

- ``options``, ``status``: the fields of ``Options`` and of ``Status``.
- ``tally``, ``beliefs``: the counts, and what is assumed about F, such as its convexity.
- ``precision``: the machine epsilon of the closure's values.
- ``anchored``: whether a run has started at the vector ``anchor``.
- ``problem``: what identifies the hooks. It is there once a step has been taken.
- ``run`` or ``sampler``: the numbers of that one's ``Record``.
- ``owner``: the rank that saved the snapshot's ``own`` tensors.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..method.options import Options
from ..method.saved import Record, keys, restore_attributes, values_by_attribute, values_by_key
from ..status import Outcome, Status
from ..tensors.sharding import local, sharded_as
from .session import Session, capacity

# The vectors that every snapshot holds, whether or not its run uses them. Each is as large as x.
VECTORS = ("origin", "y", "gradient", "v", "model", "witness", "anchor")

# The keys under which the options and the status are saved.
OPTIONS = keys(
    "eps rtol L0 memory restart optimal_value radius stochastic smoothing max_violation method"
)
STATUS = keys(
    "iteration evaluations objective lower_bound gap L restarts backtracks outcome "
    "estimated_gap target violation reason",
    feasible="_feasible",
    measured_minimum="_measured_minimum",
)


@dataclass
class Snapshot:
    """The saved state of an optimizer. It shares no tensor with a live session."""

    numbers: dict[str, Any]  # plain values, under the keys that this module lists
    # For each trainable parameter, its part of the ``VECTORS`` and of the memory's rows, "cuts".
    state: list[dict[str, Tensor]] = field(default_factory=list)
    own: dict[str, Any] = field(default_factory=dict)  # one rank's tensors, such as multipliers

    @property
    def options(self) -> Options:
        return Options(**values_by_attribute(self.numbers["options"], OPTIONS))

    @property
    def status(self) -> Status:
        saved = values_by_attribute(self.numbers["status"], STATUS)
        saved["outcome"] = Outcome(saved["outcome"])
        return Status(**saved)

    def fits(self, params: list[Tensor]) -> bool:
        """Whether it was saved from parameters of these shapes and dtypes."""
        saved = [(state["y"].shape, state["y"].dtype) for state in self.state]
        return saved == [(p.shape, p.dtype) for p in params]

    def copy(self) -> Snapshot:
        """A snapshot with the same numbers, and with copies of the tensors."""
        state = [{name: part.detach().clone() for name, part in s.items()} for s in self.state]
        return replace(self, state=state, own=_cloned(self.own))

    def vector(self, name: str, like: Tensor) -> Tensor:
        """This rank's part of one of the ``VECTORS``, flat, on the device of ``like``."""
        return torch.cat([local(state[name]).to(like).reshape(-1) for state in self.state])

    def record(self, key: str, like: Tensor) -> Record:
        """What the ``"run"`` or the ``"sampler"`` saved, for use on the device of ``like``."""
        cuts = [local(state["cuts"]) for state in self.state if "cuts" in state]
        return Record(
            numbers=self.numbers[key],
            vectors={name: self.vector(name, like) for name in VECTORS},
            own=_cloned(self.own, like.device),
            rows=[part.reshape(part.shape[:-1].numel(), part.shape[-1]).T for part in cuts],
        )


def _cloned(nested: Any, device: torch.device | None = None) -> Any:
    """A copy of nested dictionaries and lists of tensors, moved to ``device`` if one is given."""
    if nested is None:
        return None
    if isinstance(nested, dict):
        return {key: _cloned(value, device) for key, value in nested.items()}
    if isinstance(nested, list):
        return [_cloned(value, device) for value in nested]
    return nested.to(device or nested.device, copy=True)


def _header(options: Options, status: Status) -> dict[str, Any]:
    """The numbers that every snapshot has."""
    return {"options": values_by_key(options, OPTIONS), "status": values_by_key(status, STATUS)}


def _zeros(p: Tensor, extra_dims: tuple[int, ...] = ()) -> Tensor:
    """Zeros that are shaped and sharded like p, with ``extra_dims`` after its dimensions."""
    shard = local(p.detach())
    shape = shard.shape + extra_dims
    if not (shard.is_cpu and shard.numel()):
        return sharded_as(p, shard.new_zeros(shape))
    # NumPy's zeros take no memory until they are written, and much of a snapshot never is.
    dtype = np.float64 if shard.dtype is torch.float64 else np.float32
    return sharded_as(p, torch.from_numpy(np.zeros(shape, dtype)))


def _blank_state(params: list[Tensor], options: Options) -> list[dict[str, Tensor]]:
    rows = capacity(options, params)
    states = []
    for p in params:
        state = {name: _zeros(p) for name in VECTORS}
        if rows:
            state["cuts"] = _zeros(p, (rows,))
        states.append(state)
    return states


def blank(params: list[Tensor], options: Options) -> Snapshot:
    """The snapshot of an optimizer that has taken no step. All its tensors are zero."""
    return Snapshot(_header(options, Status()), _blank_state(params, options))


def counting_from(status: Status, options: Options) -> Snapshot:
    """A snapshot that holds nothing but the options and the counts of ``status``."""
    tally = {name: getattr(status, name) for name in ("iteration", "restarts", "backtracks")}
    counts = Status(evaluations=status.evaluations, **tally)
    return Snapshot(_header(options, counts) | {"tally": tally})


def capture(session: Session) -> Snapshot:
    """A copy of the session's state."""
    solver = session.solver
    numbers = _session_numbers(session)
    record = Record()
    if solver.run:
        record = solver.run.saved()
        numbers["run"] = record.numbers
    elif solver.sampler:
        record = solver.sampler.saved()
        numbers["sampler"] = record.numbers
    if record.own:
        numbers["owner"] = session.oracle.ranks.rank
    return Snapshot(numbers, _parameter_states(session, record), _cloned(record.own))


def _session_numbers(session: Session) -> dict[str, Any]:
    """The numbers that outlast a run."""
    context = session.context
    numbers = _header(context.hints.applied_to(context.options), session.solver.status())
    numbers["tally"] = values_by_key(context.tally, context.tally.KEYS)
    numbers["beliefs"] = values_by_key(context.assumptions, context.assumptions.BELIEFS)
    numbers["precision"] = session.oracle.precision
    numbers["anchored"] = context.anchored
    if session.begun:
        numbers["problem"] = [session.settings.text, session.settings.checksums, session.behaviour]
    return numbers


def _parameter_states(session: Session, record: Record) -> list[dict[str, Tensor]]:
    """Copies of the record's vectors, the anchor and the memory's rows, split by parameter."""
    context = session.context
    layout = session.layout
    states = _blank_state(layout.params, context.options)
    vectors = record.vectors | {"anchor": context.anchor}
    for name, vector in vectors.items():
        for state, part in zip(states, layout.split(vector), strict=True):
            local(state[name]).copy_(part)
    store = context.evaluator.store
    if session.solver.run and store:
        for used in store.in_use():
            for state, part in zip(states, layout.split(store.rows[used]), strict=True):
                local(state["cuts"])[..., used] = part.movedim(0, -1)
    return states


def resume(session: Session, snapshot: Snapshot) -> None:
    """Continue ``snapshot`` in a new session, as far as it describes the same problem."""
    if "tally" not in snapshot.numbers:
        return
    _resume_counts(session, snapshot)
    if "problem" not in snapshot.numbers:
        return
    text, checksums, behaviour = snapshot.numbers["problem"]
    session.mark_resumed(behaviour)
    settings = session.settings
    same_hooks = text == settings.text and session.checksums_match(checksums, settings.checksums)
    same_shapes = snapshot.fits(session.layout.params)
    if same_hooks and same_shapes:
        _resume_solver(session, snapshot)
        return
    session.problem_changed()
    if same_shapes and "sampler" in snapshot.numbers:
        # Stochastic step sizes suit a new penalty as well as the old one.
        x = session.context.anchor  # in a new session, the parameters
        session.solver.restore_sampler(snapshot.record("sampler", like=x))
        assert session.solver.sampler
        session.solver.sampler.adopt(x)


def _resume_counts(session: Session, snapshot: Snapshot) -> None:
    """Restore the counts, the outcome and the assumptions, which outlast a change of problem."""
    tally = session.context.tally
    assumptions = session.context.assumptions
    restore_attributes(tally, snapshot.numbers["tally"], tally.KEYS)
    restore_attributes(assumptions, snapshot.numbers.get("beliefs", {}), assumptions.BELIEFS)
    tally.set_outcome(snapshot.status.outcome)
    session.oracle.restore_count(snapshot.status.evaluations)


def _resume_solver(session: Session, snapshot: Snapshot) -> None:
    """Restore the run or the sampler of an unchanged problem."""
    numbers = snapshot.numbers
    solver = session.solver
    like = session.context.anchor
    if "sampler" in numbers:
        solver.restore_sampler(snapshot.record("sampler", like))
    session.oracle.restore_precision(numbers["precision"])
    if numbers["anchored"]:
        session.context.anchor_run(snapshot.vector("anchor", like))
    if "run" in numbers:
        solver.restore_run(snapshot.record("run", like))
    if solver.run and "owner" in numbers:
        is_foreign = like.new_full((), numbers["owner"] != session.oracle.ranks.rank)
        is_foreign_on_any_rank = session.oracle.read(is_foreign)[0]
        if is_foreign_on_any_rank:
            solver.run.forget_multipliers()
