"""Checks the keys of a parameter group for misspelt hooks and for options in the wrong place.

``torch.optim`` lets a group carry any key, so a mistake would otherwise change the problem without
a word. A key that can only be a mistake is an error. One that may be the user's own gets a warning.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from ..method.options import Options
from ..prox.base import Hook

# The keys under which a group gives its penalty, its constraint set and its geometry.
HOOKS = ("prox", "projection", "geometry")

# A key counts as a misspelt hook if difflib rates it at least this similar to one. Raising it
# catches fewer misspellings, and refuses fewer of users' own keys.
MIN_SIMILARITY = 0.8

# The names that a key is compared with, and the hook that each stands for.
_HOOK_BY_SPELLING = {hook: hook for hook in HOOKS} | {"proj": "projection", "proximal": "prox"}

# The end of the message for an optimizer's option that was given to a group.
_NOT_PER_GROUP = (
    "is an option of the whole optimizer: pass it to UFGM or warm_restart, not to a group"
)

# The keys that are errors, with their messages.
_REFUSED = {
    "momentum": "UFGM sets its own momentum: remove the option",
    **{
        name: f"{name} {_NOT_PER_GROUP}"
        for name in ("eps", "rtol", "L0", "memory", "restart", "optimal_value", "radius")
    },
}

# The keys that get only a warning, with its advice.
_IGNORED = {
    **{option.name: f"it {_NOT_PER_GROUP}" for option in fields(Options)},
    **dict.fromkeys(
        ("bound", "bounds", "box", "clamp", "constraint", "constraints"),
        'to bound the parameters, use a "projection", such as prox.Box(0, 1)',
    ),
}


def check_keys(group: dict[str, Any]) -> None:
    """Raise ValueError for an option that no group can have, or for a misspelt hook."""
    for key in group.keys() - {"params", "param_names", *HOOKS}:
        if key in _REFUSED:
            raise ValueError(_REFUSED[key])
        matches = difflib.get_close_matches(str(key), _HOOK_BY_SPELLING, n=1, cutoff=MIN_SIMILARITY)
        if matches:
            hook = _HOOK_BY_SPELLING[matches[0]]
            raise ValueError(f"unknown group option {key!r}: did you mean {hook!r}?")


def ignored_keys(group: dict[str, Any]) -> Iterator[str]:
    """The text of a warning for each key that looks as if it were meant for the optimizer."""
    for key, value in group.items():
        if key in HOOKS:
            continue
        if isinstance(value, Hook) or hasattr(value, "prox"):
            yield f"UFGM ignores the group key {key!r}: an operator belongs under one of {HOOKS}."
        elif key in _IGNORED:
            yield f"UFGM ignores the group key {key!r}: {_IGNORED[key]}."
