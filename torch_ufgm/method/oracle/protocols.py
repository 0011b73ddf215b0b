"""What the method needs from the closure and from the ranks. ``binding/`` provides it."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from torch import Tensor

from ..composite import Composite
from ..saved import Record


class Reader(Protocol):
    """Recognises kinks and penalties in the closure. The oracle leaves such a penalty out of F."""

    changed: bool  # the last reading differed from the one in force
    space: Composite  # Ψ, with the penalty

    @property
    def entries(self) -> int: ...

    @property
    def found(self) -> bool: ...

    def read_next_call(self) -> None: ...

    def disallow(self) -> None: ...

    def accept(self) -> None: ...

    def forget(self) -> None: ...

    def save(self, record: Record) -> None: ...

    def load(self, record: Record) -> None: ...


class Oracle(Protocol):
    """The closure as a function of the flat vector x, and the reductions over the ranks."""

    evaluations: int  # the closure calls so far
    precision: float  # the machine epsilon of its answers
    shards: int  # the ranks that x is split over
    limit: float  # the count of evaluations that the budget allows
    refusal: Exception | None  # why torch rejected the last point, if it did

    @property
    def reader(self) -> Reader: ...

    @property
    def alone(self) -> bool:
        """Whether no other process shares the problem."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), to be passed through ``read``, and a subgradient."""

    @property
    def layout(self) -> Any:
        """The parameters themselves, which stochastic steps work on."""

    def sample(self, keep: bool) -> Tensor:
        """The loss at the parameters. Its gradient replaces theirs, or with ``keep`` is added."""

    def moved(self, x: Tensor) -> bool:
        """Whether the last call, at x, left the parameters elsewhere."""

    def read(self, *tensors: Tensor) -> np.ndarray:
        """Bring tensors to the host in one wait, as one float64 array, summed over shards."""

    def agree(self, tensor: Tensor) -> Tensor:
        """What ``read`` would give, left on the device."""

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over all ranks, in the form that ``read`` gives back unchanged."""

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over shards, left on the device."""

    def gather(self, columns: Tensor) -> tuple[np.ndarray, slice]:
        """All shards' columns side by side on the host, and the slice that holds this shard's."""
