"""The checkpoint format, version 1.

Each trainable parameter's state holds its part of the run's vectors, and of the cuts (along an
extra last dimension). The first group holds ``"version"`` and ``"run"``, a JSON string with all
that lives on the host. So a checkpoint has only tensors and plain values, no number is cast on
loading, and a fresh optimizer has the same keys as a used one, as torch.distributed.checkpoint
requires. The JSON takes its keys from dataclass fields, and knows hooks by their repr: changing
either needs a new version.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..method.records import Findings, Ledger
from ..method.restarts import Adaptive
from ..method.step import Cut, Epoch, Point
from ..method.stopping import Progress
from ..options import Options
from ..status import Outcome, Status
from .groups import HOOKS
from .ranks import is_dtensor, local
from .session import Groups, Session, capacity

VERSION = 1
VECTORS = ("origin", "y", "gradient", "v", "model", "witness", "anchor")
RESERVED = ("params", "param_names", "version", "run", *HOOKS)  # group keys that are not loaded
TABLES = ("offsets", "errors", "last_used", "weights", "proof_weights")


@dataclass
class Snapshot:
    """A run at rest. It shares no tensor with a live one."""

    host: dict[str, Any]
    state: list[dict[str, Tensor]] = field(default_factory=list)  # per trainable parameter

    @property
    def options(self) -> Options:
        return Options(**self.host["options"])

    @property
    def status(self) -> Status:
        saved = self.host["status"]
        return Status(**{**saved, "outcome": Outcome(saved["outcome"])})

    def fits(self, params: list[Tensor]) -> bool:
        kinds = [(state["y"].shape, state["y"].dtype) for state in self.state]
        return kinds == [(p.shape, p.dtype) for p in params]

    def copy(self) -> Snapshot:
        state = [{name: part.detach().clone() for name, part in s.items()} for s in self.state]
        return replace(self, state=state)


def _scalars(record: Any) -> dict[str, Any]:
    values = {f.name: getattr(record, f.name) for f in fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, int | float)}


def _like(p: Any, part: Tensor) -> Tensor:
    """A copy of ``part``, sharded as the parameter is."""
    part = part.clone(memory_format=torch.contiguous_format)
    if not is_dtensor(p):
        return part
    from torch.distributed.tensor import DTensor

    shape = p.shape + part.shape[p.ndim :]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(part, p.device_mesh, p.placements, shape=shape, stride=stride)


def blank(params: list[Tensor], options: Options) -> Snapshot:
    rows = capacity(options, params)
    extra = dict.fromkeys(VECTORS, ()) | ({"cuts": (rows,)} if rows else {})
    state = []
    for p in params:
        own = local(p.detach())
        state.append({k: _like(p, own.new_zeros(own.shape + dims)) for k, dims in extra.items()})
    return Snapshot({"options": asdict(options), "status": asdict(Status())}, state)


def counting_from(status: Status, options: Options) -> Snapshot:
    """A run that has nothing but its counts."""
    counts = {name: getattr(status, name) for name in ("iteration", "restarts", "backtracks")}
    status = Status(evaluations=status.evaluations, **counts)
    return Snapshot({"options": asdict(options), "status": asdict(status), "ledger": counts})


def capture(session: Session) -> Snapshot:
    run, layout, memory = session.run, session.layout, session.run.problem.memory
    snapshot = blank(layout.params, run.options)
    snapshot.host |= {
        "status": asdict(run.status()),
        "ledger": asdict(run.ledger),
        "precision": session.oracle.precision,
        "anchored": run.anchor is not None,
    }
    if session.begun:
        snapshot.host["problem"] = [session.hooks, session.checksums, session.behaviour]
    vectors = {} if run.anchor is None else {"anchor": run.anchor}
    if found := run.found:
        epoch, y = found.epoch, found.epoch.y
        records = (found, epoch, y, y.cut, epoch.model, found.restarts, found.progress)
        names = ("found", "epoch", "y", "cut", "model", "restarts", "progress")
        snapshot.host |= dict(zip(names, map(_scalars, records), strict=True))
        snapshot.host["contradicted"] = run.problem.contradicted
        kept = (epoch.origin, y.x, y.cut.slope, epoch.v, epoch.model.slope, found.witness)
        vectors |= dict(zip(VECTORS, kept, strict=False))
    for name, vector in vectors.items():
        for state, part in zip(snapshot.state, layout.split(vector), strict=True):
            local(state[name]).copy_(part)
    if found and memory and not memory.torn:
        k = memory.count
        snapshot.host["memory"] = {
            **{name: getattr(memory, name)[:k].tolist() for name in TABLES},
            **{name: getattr(memory, name) for name in ("count", "clock", "newest", "caution")},
            "gram": memory.gram[:, :k, :k].tolist(),
        }
        for state, part in zip(snapshot.state, layout.split(memory.slopes[:k]), strict=True):
            local(state["cuts"])[..., :k] = part.movedim(0, -1)
    return snapshot


def resume(session: Session, snapshot: Snapshot) -> None:
    """Continue ``snapshot`` in a new session, as far as it describes the same problem."""
    host, run, like = snapshot.host, session.run, session.layout.read()
    if "ledger" not in host:
        return
    run.ledger = Ledger(**{**host["ledger"], "outcome": snapshot.status.outcome})
    run.ledger.warned = list(run.ledger.warned)
    session.oracle.evaluations = snapshot.status.evaluations
    if "problem" not in host:
        return
    session.begun = True
    hooks, checksums, session.behaviour = host["problem"]
    if not (
        hooks == session.hooks
        and session.same(checksums, session.checksums)
        and snapshot.fits(session.layout.params)
    ):
        session.problem_changed()
        return

    def joined(name: str) -> Tensor:
        return torch.cat([local(state[name]).to(like).reshape(-1) for state in snapshot.state])

    session.oracle.precision = host["precision"]
    run.anchor = joined("anchor") if host["anchored"] else None
    if "found" in host:
        y = Point(joined("y"), cut=Cut(slope=joined("gradient"), **host["cut"]), **host["y"])
        model = Cut(slope=joined("model"), **host["model"])
        run.found = Findings(
            Epoch(joined("origin"), y, joined("v"), model, **host["epoch"]),
            Adaptive(**host["restarts"]),
            Progress(**host["progress"]),
            joined("witness"),
            **host["found"],
        )
        run.problem.contradicted = host["contradicted"]
    if (memory := run.problem.memory) and (saved := host.get("memory")) and (k := saved["count"]):
        memory.count, memory.clock, memory.newest = k, saved["clock"], saved["newest"]
        memory.caution = saved.get("caution", 0.0)
        if np.shape(saved["gram"]) != (len(memory.gram), k, k):
            memory.count = 0
            return
        memory.gram[:, :k, :k] = saved["gram"]
        for name in TABLES:
            getattr(memory, name)[:k] = saved[name]
        for state, part in zip(
            snapshot.state, session.layout.split(memory.slopes[:k]), strict=True
        ):
            part.copy_(local(state["cuts"])[..., :k].movedim(-1, 0))


def pack(param_groups: Groups, snapshot: Snapshot) -> dict[str, Any]:
    """The ``state_dict``. Hooks are code, so they stay with the optimizer and are not saved."""
    packed, trainable, start = [], [], 0
    for group in param_groups:
        indices = list(range(start, start := start + len(group["params"])))
        trainable += [i for i, p in zip(indices, group["params"], strict=True) if p.requires_grad]
        packed.append({k: v for k, v in group.items() if k not in HOOKS} | {"params": indices})
    packed[0] |= {"version": VERSION, "run": json.dumps(snapshot.host)}
    return {"state": dict(zip(trainable, snapshot.state, strict=True)), "param_groups": packed}


def unpack(param_groups: Groups, state_dict: dict[str, Any]) -> Snapshot:
    """Check a ``state_dict`` against the groups, changing nothing."""
    saved_groups = state_dict.get("param_groups") or [{}]
    if "run" not in saved_groups[0]:
        raise ValueError("this is not a UFGM checkpoint: it has no format version")
    if (version := saved_groups[0].get("version")) != VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, and this torch_ufgm reads version "
            f"{VERSION}: upgrade torch_ufgm to load a newer one"
        )
    counts, own = ([len(g["params"]) for g in gs] for gs in (saved_groups, param_groups))
    if counts != own:
        raise ValueError(f"mismatched groups: the checkpoint's hold {counts} tensors, not {own}")
    keys = [key for group in saved_groups for key in group["params"]]
    params = [p for group in param_groups for p in group["params"]]
    pairs = [(key, p) for key, p in zip(keys, params, strict=True) if p.requires_grad]
    try:
        snapshot = Snapshot(json.loads(saved_groups[0]["run"]))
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
        snapshot.state.append(state)
    return snapshot.copy()
