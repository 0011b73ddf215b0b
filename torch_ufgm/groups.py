"""The class of parameter groups. Pickled optimizers name this module."""

import traceback
from typing import Any

NO_RATE = (
    "UFGM has no learning rate: its line search sets every step. Remove the lr option, scheduler "
    "or learning-rate monitor; TensorBoardMonitor logs L, the inverse step size."
)


def _asked_by(package: str) -> bool:
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.partition(".")[0] == package for name in names)


class Group(dict[str, Any]):
    """A parameter group that tells a scheduler why it has no learning rate."""

    def __missing__(self, key: str) -> Any:
        if key == "weight_decay":  # a group has the key only if it was given: see checkpoint.py
            return 0.0
        if key == "lr" and _asked_by("transformers"):
            return 0.0  # its Trainer builds a scheduler whether or not the user wants one
        raise KeyError(NO_RATE if key in ("lr", "initial_lr") else key)
