"""The class of parameter groups. Pickled optimizers name this module."""

from typing import Any

NO_RATE = (
    "UFGM has no learning rate: its line search sets every step. Remove the lr option, scheduler "
    "or learning-rate monitor; TensorBoardMonitor logs L, the inverse step size."
)


class Group(dict[str, Any]):
    """A parameter group that tells a scheduler why it has no learning rate."""

    def __missing__(self, key: str) -> Any:
        if key == "weight_decay":  # a group has the key only if it was given: see checkpoint.py
            return 0.0
        raise KeyError(NO_RATE if key in ("lr", "initial_lr") else key)
