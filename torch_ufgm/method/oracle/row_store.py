"""The one large allocation of a run: the rows, each as long as x, that ``memory`` pays for.

Three users share them, in this order:

    | cuts ... | L-BFGS pairs, two rows each | the guard's mean cut |

The guard and the pairs borrow rows from the end, and the cuts have whatever is not lent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from ..saved import Record, Saved
from .memory import Memory


class RowStore(Saved):
    """Owns the rows, and alone moves the boundaries between their users."""

    def __init__(self, rows: Tensor, space: Composite, read: Callable[..., np.ndarray]) -> None:
        self.rows = rows
        self.cuts = Memory(rows, space, read)
        self.shared = len(rows)  # the rows that the cuts and the pairs have between them

    def lend_to_guard(self) -> Tensor:
        """The last row, set to zero. It is never taken back."""
        self.shared = len(self.rows) - 1
        self.cuts.confine(self.shared)
        return self.rows[-1].zero_()

    def lend_to_pairs(self, count: int) -> None:
        """Set aside rows for exactly so many pairs. Cuts in those rows are merged or dropped."""
        self.cuts.confine(self.shared - 2 * count)

    def pairs(self, count: int) -> tuple[Tensor, Tensor]:
        """The rows of so many pairs: the first row of each, and the second."""
        first = self.shared - 2 * count
        return self.rows[first : self.shared : 2], self.rows[first + 1 : self.shared : 2]

    def in_use(self) -> list[slice]:
        """The rows that a checkpoint must hold: those with cuts, and those that are lent."""
        return [slice(self.cuts.count), slice(self.cuts.limit, None)]

    def save(self, record: Record) -> None:
        """All but the rows, which the checkpoint lays out along the parameters."""
        self.cuts.save(record)

    def load(self, record: Record) -> None:
        """Join the rows from the checkpoint's slices, and load the cuts' tables."""
        torch.cat([part.to(self.rows) for part in record.rows], 1, out=self.rows)
        self.cuts.load(record)
