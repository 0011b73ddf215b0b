"""The checkpoint format, version 4: a ``Snapshot`` written as a ``state_dict``, and read back.

Each trainable parameter's state holds its part of the ``VECTORS``, and of the memory's rows as
``"cuts"``, along an extra last dimension. The first group holds ``"version"`` and ``"run"``, a JSON
string of the snapshot's numbers. So a checkpoint has only tensors and plain values, and no number
is cast on loading. If the run has tensors of other shapes, ``"run"`` is a pair of that string and
those tensors, which torch.distributed.checkpoint treats as one object.

torch.distributed.checkpoint loads by filling in a fresh optimizer's ``state_dict``. So these keys
and shapes are the same for a fresh optimizer as for a used one, and in every version.
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..tensors.sharding import is_dtensor
from .group_keys import HOOKS
from .migrate import migrated
from .session import Groups, capacity
from .snapshot import VECTORS, Snapshot

# The version that is written. Raising it takes a step in ``migrate.py``, and earlier releases then
# refuse the checkpoints.
VERSION = 4

# The keys of a parameter's state that belong to the format. Any other is the user's.
STATE_KEYS = (*VECTORS, "cuts")

# The keys of a saved group that are not loaded into the optimizer's group.
RESERVED_GROUP_KEYS = ("params", "version", "run", *HOOKS)


def pack(param_groups: Groups, snapshot: Snapshot) -> dict[str, Any]:
    """The ``state_dict``. Hooks are code, so they stay with the optimizer and are not saved."""
    saved_groups = []
    start = 0
    for group in param_groups:
        stop = start + len(group["params"])
        saved = {key: value for key, value in group.items() if key not in HOOKS}
        saved["params"] = list(range(start, stop))
        saved_groups.append(saved)
        start = stop
    text = json.dumps(snapshot.numbers)
    saved_groups[0]["version"] = VERSION
    saved_groups[0]["run"] = (text, snapshot.own) if snapshot.own else text
    params = [p for group in param_groups for p in group["params"]]
    trainable = [index for index, p in enumerate(params) if p.requires_grad]
    state = dict(zip(trainable, snapshot.state, strict=True))
    return {"state": state, "param_groups": saved_groups}


def unpack(param_groups: Groups, state_dict: dict[str, Any]) -> Snapshot:
    """The snapshot in a ``state_dict``. Raises ValueError unless it suits the groups."""
    saved_groups = state_dict.get("param_groups") or [{}]
    _check_version(saved_groups[0])
    trainable = _trainable_by_key(param_groups, saved_groups)
    try:
        snapshot = _parse_run(saved_groups[0]["run"], saved_groups[0]["version"])
        rows = capacity(snapshot.options, list(trainable.values()))
        _ = snapshot.status  # raises if it is damaged
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the checkpoint is damaged: {error!r}") from error
    states = []
    for key, p in trainable.items():
        state = state_dict["state"].get(key, {})
        _check_state(state, key, p, rows)
        states.append({name: state[name] for name in STATE_KEYS if name in state})
    if "problem" not in snapshot.numbers:
        # Trainers pass a fresh optimizer through its state_dict, which must not leave memory held.
        return snapshot
    return replace(snapshot, state=states).copy()


def _check_version(first_group: dict[str, Any]) -> None:
    if "run" not in first_group:
        raise ValueError("this is not a UFGM checkpoint: it has no format version")
    version = first_group.get("version")
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"the checkpoint has format version {version}, and this torch_ufgm reads versions "
            f"1 to {VERSION}: upgrade torch_ufgm to load a newer one"
        )


def _trainable_by_key(param_groups: Groups, saved_groups: Groups) -> dict[Any, Tensor]:
    """The trainable parameters, under the keys that the checkpoint has for their states."""
    saved_counts = [len(group["params"]) for group in saved_groups]
    counts = [len(group["params"]) for group in param_groups]
    if saved_counts != counts:
        raise ValueError(
            f"mismatched groups: the checkpoint's hold {saved_counts} tensors, not {counts}"
        )
    keys = [key for group in saved_groups for key in group["params"]]
    params = [p for group in param_groups for p in group["params"]]
    return {key: p for key, p in zip(keys, params, strict=True) if p.requires_grad}


def _parse_run(run: Any, version: int) -> Snapshot:
    """The first group's ``"run"``, as a snapshot of this version with no parameters' states."""
    if isinstance(run, str):
        return migrated(json.loads(run), {}, version)
    text, own = run
    return migrated(json.loads(text), own, version)


def _check_state(state: dict[str, Any], key: Any, p: Tensor, rows: int) -> None:
    """Raise unless the state has all its tensors, with the shape, dtype and sharding of p."""
    shapes = dict.fromkeys(VECTORS, tuple(p.shape))
    if rows:
        shapes["cuts"] = (*p.shape, rows)
    for name, shape in shapes.items():
        part = state.get(name)
        found = (tuple(part.shape), part.dtype) if isinstance(part, Tensor) else "missing"
        if found != (shape, p.dtype):
            raise ValueError(
                f"mismatched checkpoint: {name!r} of parameter {key} is {found}, "
                f"where the shape and dtype {(shape, p.dtype)} are needed"
            )
    if is_dtensor(state["y"]) != is_dtensor(p):
        raise ValueError(
            "mismatched checkpoint: only one of it and the parameters is sharded. Load it "
            "through torch.distributed.checkpoint.state_dict.set_optimizer_state_dict."
        )
