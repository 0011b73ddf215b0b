"""The dictionary class of UFGM's parameter groups. Pickles name this module, so it cannot move.

Schedulers and loggers expect every group to have the key ``"lr"``. UFGM has no learning rate, so
its groups answer that look-up with an error that says what to do.
"""

import traceback
from typing import Any

# The message for a tool that reads or sets a learning rate.
NO_RATE = (
    "UFGM has no learning rate: its line search sets every step. Remove the lr option, scheduler "
    "or learning-rate monitor; TensorBoardMonitor logs L, the inverse step size."
)


class Group(dict[str, Any]):
    """A parameter group that tells a scheduler why it has no learning rate."""

    def __missing__(self, key: str) -> Any:
        if key == "weight_decay":
            # A group stores this key only if the user gave it, because a state_dict must have the
            # same keys in every release: see binding/checkpoint.py.
            return 0.0
        if key == "lr" and _is_called_from("transformers"):
            # Hugging Face's Trainer builds a scheduler whether or not the user wants one.
            return 0.0
        if key in ("lr", "initial_lr"):
            raise KeyError(NO_RATE)
        raise KeyError(key)


def _is_called_from(package: str) -> bool:
    """Whether any function on the call stack belongs to this top-level package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module == package or module.startswith(f"{package}.") for module in modules)
