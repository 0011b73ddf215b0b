"""What the method needs from the closure and from the ranks. ``binding/`` provides it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..composite import Composite
from ..saved import Record

# Makes the block inside which the closure is to run.
Watching = Callable[[], AbstractContextManager[Any]]


class Observation(NamedTuple):
    """What a call of the closure gave, with no penalty taken out and no kink named."""

    loss: Tensor
    gradient: Tensor
    factor: float  # by which ``full_batch_closure`` scaled both after ``backward``


class Recognition(Protocol):
    """The kinks and penalties recognised in the closure. The oracle leaves the penalty out of F."""

    changed: bool  # the last call that was read did not have the penalty in force
    untested: bool  # the tests are still to be made, in ``retest``

    @property
    def space(self) -> Composite:
        """Ψ, with the penalty."""

    @property
    def entries(self) -> int:
        """The number of entries in the kinks."""

    @property
    def found(self) -> bool:
        """Whether anything is recognised."""

    def read_next_call(self) -> None:
        """Have the next call read, for ``establish`` or for ``changed``."""

    def establish(self, oracle: Oracle, x: Tensor, also_at: Sequence[Tensor] = ()) -> None:
        """Test what the call at x has shown, around x and ``also_at`` those, and take it up."""

    def retest(self, oracle: Oracle, x: Tensor) -> bool:
        """Make the tests that are still due. Returns whether the run can go on as it is."""

    def confirm(self, oracle: Oracle, y: Tensor) -> bool:
        """Whether what is recognised holds around y, where it is about to back a certificate."""

    def shows_convexity(self, oracle: Oracle, y: Tensor) -> bool:
        """Whether the rules show that the loss is convex, by a reading that has been tested."""

    def disallow(self) -> None:
        """Have later runs take the closure as it is written."""

    def forget(self) -> None:
        """Recognise nothing, until the next ``establish``."""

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
    def reader(self) -> Recognition: ...

    @property
    def alone(self) -> bool:
        """Whether no other process shares the problem."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x), to be passed through ``read``, and a subgradient."""

    @property
    def layout(self) -> Any:
        """The parameters themselves, which stochastic steps work on."""

    def observe(self, x: Tensor, watching: Watching) -> Observation:
        """Call the closure at x for a test of its reading. The run's own records are left alone."""

    def sample(self, keep: bool) -> Tensor:
        """The loss at the parameters. Its gradient replaces theirs, or with ``keep`` is added."""

    def release_reserve(self) -> None:
        """Let this step use the calls that were kept for the noise at the budget's end."""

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
