"""The checkpoint format, version 3.

Each trainable parameter's state holds its part of the ``VECTORS``, and of the memory's rows as
``"cuts"``, along an extra last dimension. Each part of the run fills in its share of a ``Record``.
The first group holds ``"version"`` and ``"run"``, a JSON string of the numbers. So a checkpoint
has only tensors and plain values, and no number is cast on loading. If the run has tensors of other
shapes, ``"run"`` is a pair of that string and those, which torch.distributed.checkpoint treats as
one object.

torch.distributed.checkpoint loads by filling in a fresh optimizer's ``state_dict``. So these keys
and shapes are the same for a fresh optimizer as for a used one, and in every version.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..method.options import Options
from ..method.saved import Record, keys, restore_attributes, values_by_attribute, values_by_key
from ..status import Outcome, Status
from ..tensors.sharding import is_dtensor, local, sharded_as
from .groups import HOOKS
from .migrate import migrated
from .session import Groups, Session, capacity

VERSION = 3
VECTORS = ("origin", "y", "gradient", "v", "model", "witness", "anchor")
STATE = (*VECTORS, "cuts")  # the keys of a parameter's state that are not a user's
RESERVED = ("params", "version", "run", *HOOKS)  # group keys that are not loaded
OPTIONS = keys("eps rtol L0 memory restart optimal_value radius stochastic smoothing max_violation")
OPTIONS |= keys("method")
STATUS = keys("iteration evaluations objective lower_bound gap L restarts backtracks outcome")
STATUS |= keys("estimated_gap target violation", feasible="_feasible")


@dataclass
class Snapshot:
    """A run at rest. It shares no tensor with a live one."""

    host: dict[str, Any]
    state: list[dict[str, Tensor]] = field(default_factory=list)  # per trainable parameter
    own: dict[str, Any] = field(default_factory=dict)  # the saving rank's multipliers

    @property
    def options(self) -> Options:
        return Options(**values_by_attribute(self.host["options"], OPTIONS))

    @property
    def status(self) -> Status:
        saved = values_by_attribute(self.host["status"], STATUS)
        return Status(**{**saved, "outcome": Outcome(saved["outcome"])})

    def fits(self, params: list[Tensor]) -> bool:
        kinds = [(state["y"].shape, state["y"].dtype) for state in self.state]
        return kinds == [(p.shape, p.dtype) for p in params]

    def copy(self) -> Snapshot:
        state = [{name: part.detach().clone() for name, part in s.items()} for s in self.state]
        return replace(self, state=state, own=_cloned(self.own))


def _cloned(own: Any, like: Tensor | None = None) -> Any:
    """A copy of nested dictionaries and lists of tensors, on the device of ``like``."""
    if isinstance(own, dict):
        return {key: _cloned(value, like) for key, value in own.items()}
    if isinstance(own, list):
        return [_cloned(value, like) for value in own]
    return own if own is None else own.to((own if like is None else like).device, copy=True)


def _header(options: Options, status: Status) -> dict[str, Any]:
    return {"options": values_by_key(options, OPTIONS), "status": values_by_key(status, STATUS)}


def _zeros(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """NumPy's take no memory until they are written, and much of a checkpoint never is."""
    if not (like.is_cpu and like.numel()):
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, np.float64 if like.element_size() > 4 else np.float32))


def blank(params: list[Tensor], options: Options) -> Snapshot:
    rows = capacity(options, params)
    extra = dict.fromkeys(VECTORS, ()) | ({"cuts": (rows,)} if rows else {})
    state = []
    for p in params:
        own = local(p.detach())
        state.append({k: sharded_as(p, _zeros(own, own.shape + dims)) for k, dims in extra.items()})
    return Snapshot(_header(options, Status()), state)


def counting_from(status: Status, options: Options) -> Snapshot:
    """A run that has nothing but its counts."""
    counts = {name: getattr(status, name) for name in ("iteration", "restarts", "backtracks")}
    status = Status(evaluations=status.evaluations, **counts)
    return Snapshot(_header(options, status) | {"tally": counts})


def capture(session: Session) -> Snapshot:
    solver, context, layout = session.solver, session.context, session.layout
    snapshot = blank(layout.params, context.options)
    host = snapshot.host = _header(context.hints.applied_to(context.options), solver.status()) | {
        "tally": values_by_key(context.tally, context.tally.KEYS),
        "beliefs": values_by_key(context.assumptions, context.assumptions.BELIEFS),
        "precision": session.oracle.precision,
        "anchored": context.anchored,
    }
    if session.begun:
        host["problem"] = [session.settings.text, session.settings.checksums, session.behaviour]
    record = Record()
    if state := solver.run or solver.sampler:
        record = state.saved()
        host["run" if solver.run else "sampler"] = record.numbers
    if record.own:
        host["owner"], snapshot.own = session.oracle.ranks.rank, _cloned(record.own)
    for name, vector in (record.vectors | {"anchor": context.anchor}).items():
        for saved, part in zip(snapshot.state, layout.split(vector), strict=True):
            local(saved[name]).copy_(part)
    if solver.run and (store := context.evaluator.store):
        for used in store.in_use():
            for saved, part in zip(snapshot.state, layout.split(store.rows[used]), strict=True):
                local(saved["cuts"])[..., used] = part.movedim(0, -1)
    return snapshot


def resume(session: Session, snapshot: Snapshot) -> None:
    """Continue ``snapshot`` in a new session, as far as it describes the same problem."""
    host, context, like = snapshot.host, session.context, session.context.anchor
    if "tally" not in host:
        return
    restore_attributes(context.tally, host["tally"], context.tally.KEYS)
    restore_attributes(context.assumptions, host.get("beliefs", {}), context.assumptions.BELIEFS)
    context.tally.set_outcome(snapshot.status.outcome)
    session.oracle.restore_count(snapshot.status.evaluations)
    if "problem" not in host:
        return
    hooks, checksums, behaviour = host["problem"]
    session.mark_resumed(behaviour)
    fits = snapshot.fits(session.layout.params)
    same = (
        fits
        and hooks == session.settings.text
        and session.checksums_match(checksums, session.settings.checksums)
    )
    if not same:
        session.problem_changed()

    def fetch(name: str) -> Tensor:
        return torch.cat([local(state[name]).to(like).reshape(-1) for state in snapshot.state])

    def record(numbers: dict[str, Any]) -> Record:
        cuts = [local(state["cuts"]) for state in snapshot.state if "cuts" in state]
        rows = [part.reshape(part.shape[:-1].numel(), part.shape[-1]).T for part in cuts]
        vectors = {name: fetch(name) for name in VECTORS}
        return Record(numbers, vectors, _cloned(snapshot.own, like), rows)

    solver = session.solver
    if fits and "sampler" in host:  # step sizes suit a new penalty as well as the old
        solver.restore_sampler(record(host["sampler"]))
        if solver.sampler and not same:
            solver.sampler.adopt(like)
    if not same:
        return
    session.oracle.restore_precision(host["precision"])
    if host["anchored"]:
        context.anchor_run(fetch("anchor"))
    if "run" in host:
        solver.restore_run(record(host["run"]))
        if solver.run and "owner" in host:
            foreign = like.new_full((), host["owner"] != session.oracle.ranks.rank)
            if session.oracle.read(foreign)[0]:
                solver.run.forget_multipliers()


def pack(param_groups: Groups, snapshot: Snapshot) -> dict[str, Any]:
    """The ``state_dict``. Hooks are code, so they stay with the optimizer and are not saved."""
    packed, trainable, start = [], [], 0
    for group in param_groups:
        indices = list(range(start, start := start + len(group["params"])))
        trainable += [i for i, p in zip(indices, group["params"], strict=True) if p.requires_grad]
        packed.append({k: v for k, v in group.items() if k not in HOOKS} | {"params": indices})
    text = json.dumps(snapshot.host)
    packed[0] |= {"version": VERSION, "run": (text, snapshot.own) if snapshot.own else text}
    return {"state": dict(zip(trainable, snapshot.state, strict=True)), "param_groups": packed}


def unpack(param_groups: Groups, state_dict: dict[str, Any]) -> Snapshot:
    """Check a ``state_dict`` against the groups, changing nothing."""
    saved_groups = state_dict.get("param_groups") or [{}]
    if "run" not in saved_groups[0]:
        raise ValueError("this is not a UFGM checkpoint: it has no format version")
    if (version := saved_groups[0].get("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"the checkpoint has format version {version}, and this torch_ufgm reads versions "
            f"1 to {VERSION}: upgrade torch_ufgm to load a newer one"
        )
    counts, own = ([len(g["params"]) for g in gs] for gs in (saved_groups, param_groups))
    if counts != own:
        raise ValueError(f"mismatched groups: the checkpoint's hold {counts} tensors, not {own}")
    indices = [key for group in saved_groups for key in group["params"]]
    params = [p for group in param_groups for p in group["params"]]
    pairs = [(key, p) for key, p in zip(indices, params, strict=True) if p.requires_grad]
    try:
        run = saved_groups[0]["run"]
        text, multipliers = (run, {}) if isinstance(run, str) else run
        host, multipliers = migrated(json.loads(text), multipliers, version)
        snapshot = Snapshot(host, own=multipliers)
        rows = capacity(snapshot.options, [p for _, p in pairs])
        _ = snapshot.status
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the checkpoint is damaged: {error!r}") from error
    for key, p in pairs:
        state = state_dict["state"].get(key, {})
        for name in (*VECTORS, "cuts") if rows else VECTORS:
            shape = (*p.shape, rows) if name == "cuts" else tuple(p.shape)
            part = state.get(name)
            got = (tuple(part.shape), part.dtype) if isinstance(part, Tensor) else "missing"
            if got != (shape, p.dtype):
                raise ValueError(
                    f"mismatched checkpoint: {name!r} of parameter {key} is {got}, "
                    f"where the shape and dtype {(shape, p.dtype)} are needed"
                )
        if is_dtensor(state["y"]) != is_dtensor(p):
            raise ValueError(
                "mismatched checkpoint: only one of it and the parameters is sharded. Load it "
                "through torch.distributed.checkpoint.state_dict.set_optimizer_state_dict."
            )
        snapshot.state.append({name: state[name] for name in STATE if name in state})
    # Trainers pass a fresh optimizer through its state_dict, which must not leave memory held.
    return snapshot.copy() if "problem" in host else replace(snapshot, state=[])
