"""How a part of a run saves itself. Each part names its own keys, which are the format."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

Keys = dict[str, str]  # from a key to its attribute, which may be renamed freely


def keys(names: str = "", **renamed: str) -> Keys:
    return {key: key for key in names.split()} | renamed


def values_by_key(source: Any, table: Keys) -> dict[str, Any]:
    return {key: copy.copy(getattr(source, name)) for key, name in table.items()}


def values_by_attribute(saved: Mapping[str, Any], table: Keys) -> dict[str, Any]:
    """What was saved, by attribute. A key that an older version lacks keeps its default."""
    return {name: copy.copy(saved[key]) for key, name in table.items() if key in saved}


def restore_attributes(target: Any, saved: Mapping[str, Any], table: Keys) -> None:
    for name, value in values_by_attribute(saved, table).items():
        setattr(target, name, value)


@dataclass
class Record:
    """A run at rest."""

    numbers: dict[str, Any] = field(default_factory=dict)  # plain values, by section
    # As large as x. There are always the same seven; "origin", "v" and "model" are the leader's.
    vectors: dict[str, Tensor] = field(default_factory=dict)
    own: dict[str, Any] = field(default_factory=dict)  # tensors of any shape, of one rank
    rows: list[Tensor] = field(default_factory=list)  # when loading: the memory's, in slices


class Saved:
    """A part whose ``KEYS`` go in its ``SECTION``. One with tensors extends both methods."""

    SECTION: ClassVar[str]
    KEYS: ClassVar[Keys] = {}

    def save(self, record: Record) -> None:
        record.numbers.setdefault(self.SECTION, {}).update(values_by_key(self, self.KEYS))

    def load(self, record: Record) -> None:
        restore_attributes(self, record.numbers.get(self.SECTION, {}), self.KEYS)
