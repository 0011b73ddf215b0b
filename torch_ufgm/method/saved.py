"""How the parts of a run save and load their state.

Each part writes its attributes into a shared ``Record``, under keys that it names itself. Those
keys are the checkpoint format, so they stay fixed when an attribute is renamed.
``binding/snapshot.py`` stores the record.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

Keys = dict[str, str]  # from a checkpoint's key to the name of its attribute


def keys(names: str = "", **renamed: str) -> Keys:
    """A table of keys. ``names`` lists, with spaces, those that equal their attribute's name.

    Any other is given as ``key="attribute"``.
    """
    return {key: key for key in names.split()} | renamed


def values_by_key(source: Any, table: Keys) -> dict[str, Any]:
    """Shallow copies of the attributes that the table lists, under their keys."""
    return {key: copy.copy(getattr(source, name)) for key, name in table.items()}


def values_by_attribute(saved: Mapping[str, Any], table: Keys) -> dict[str, Any]:
    """Shallow copies of the saved values, by attribute. Keys that were not saved are left out."""
    return {name: copy.copy(saved[key]) for key, name in table.items() if key in saved}


def restore_attributes(target: Any, saved: Mapping[str, Any], table: Keys) -> None:
    """Set the saved attributes. One that an older version did not save keeps its value."""
    for name, value in values_by_attribute(saved, table).items():
        setattr(target, name, value)


@dataclass
class Record:
    """The saved state of a run, or of stochastic steps."""

    numbers: dict[str, Any] = field(default_factory=dict)  # plain values, by section
    # Vectors as large as x, under the seven names in ``binding.snapshot.VECTORS``. "origin", "v"
    # and "model" belong to the kind of step that leads.
    vectors: dict[str, Tensor] = field(default_factory=dict)
    own: dict[str, Any] = field(default_factory=dict)  # tensors of any shape, of one rank
    rows: list[Tensor] = field(default_factory=list)  # on loading: the memory, split by parameter


class Saved:
    """A part that saves the attributes in ``KEYS`` in one ``SECTION`` of a record's numbers.

    A part that also has tensors extends both methods.
    """

    SECTION: ClassVar[str]
    KEYS: ClassVar[Keys] = {}

    def save(self, record: Record) -> None:
        section = record.numbers.setdefault(self.SECTION, {})  # several parts may share one
        section.update(values_by_key(self, self.KEYS))

    def load(self, record: Record) -> None:
        restore_attributes(self, record.numbers.get(self.SECTION, {}), self.KEYS)
