"""The cuts that the method remembers, and their Gram matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...tensors.arrays import on_device
from ...tensors.precision import widest
from ..composite import Composite
from ..saved import Record, Saved, keys
from .point import Cut

ROOM = 0.5  # the memory is crowded once more than this share of its cuts is in use
IDLE_CALLS = 16  # a cut goes once it is unused for this many calls more than there are cuts in use
NARROW = 8192  # up to this many entries, widening the slopes costs less than the call's overhead
NEWTON_STEPS_PER_CALL = 4  # each waits for the device; this keeps a call's waits to six in all
NEWTON_STEPS_SAVED = 32  # from calls that needed fewer
MOST_DUALS = 2**16  # constraints' multipliers kept with a cut. With more, cuts do not lead for long


def _mean(duals: Sequence[Tensor | None], weights: Sequence[float]) -> Tensor | None:
    used = [(dual, w) for dual, w in zip(duals, weights, strict=True) if w and dual is not None]
    if len({dual.shape for dual, _ in used}) != 1:
        return None
    return torch.stack([w * dual for dual, w in used]).sum(0) / sum(w for _, w in used)


class Memory(Saved):
    """Cuts, in the first ``limit`` rows of a ``RowStore``. All that is small is on the host.

    Each block has its own Gram matrix, so that a ridge's part of the subproblem needs no pass
    over the slopes. A new cut's products wait until a subproblem needs them.
    """

    SECTION, KEYS = "memory", keys("count limit clock newest allowance")
    PER_CUT = ("offsets", "errors", "last_used", "weights", "stale")

    def __init__(self, rows: Tensor, space: Composite, read: Callable[..., np.ndarray]) -> None:
        self._rows, self.read, self.limit = rows, read, len(rows)
        # Products of slopes lose half the digits, which float32 cannot spare on unscaled data.
        self.dtype = widest(rows) if space.size <= NARROW else rows.dtype
        self.spans = [block.span for block in space.blocks]
        self.pull = space.pull(rows[0])
        size = len(rows)
        self.gram = np.zeros((len(self.spans), size, size))
        self.offsets, self.errors, self.last_used = np.zeros((3, size))
        self.weights = np.zeros(size)  # of the last step
        self.stale = np.zeros(size, dtype=bool)  # the rows that the Gram matrices lack
        self.clear()

    def clear(self) -> None:
        self.count = self.clock = self.newest = 0
        self.allowance = NEWTON_STEPS_SAVED  # the Newton steps that subproblems may still take
        self.weights[:] = 0.0
        self.inconsistent = False  # set while an interrupt would leave the tables inconsistent
        self.duals: list[Tensor | None] = [None] * len(self._rows)  # the constraints', in each cut
        self.known: list[tuple[Tensor, np.ndarray]] = []  # points, and their products

    def begin_step(self) -> None:
        """Drop the cached products, which a resumed run would lack, and any interrupted tables."""
        self.known = []
        if self.inconsistent:
            self.clear()

    @property
    def capacity(self) -> int:
        """The number of rows, with those that are lent to others."""
        return len(self._rows)

    @property
    def stored_slopes(self) -> Tensor:
        """The cuts' slopes, in the parameters' dtype."""
        return self._rows[: self.count]

    @property
    def slopes(self) -> Tensor:
        """The cuts' slopes, in the dtype in which their products are taken."""
        return self.stored_slopes.to(self.dtype)

    @property
    def crowded(self) -> bool:
        """Very many kinks look smooth from afar, but they keep the memory busy."""
        return bool((self.weights > 0).sum() > ROOM * self.limit)

    def mix(self, weights: np.ndarray, slopes: Tensor | None = None) -> Cut:
        k, slopes = self.count, self.slopes if slopes is None else slopes
        slope = slopes.T.mv(on_device(weights, slopes)).to(self._rows.dtype)
        return Cut(float(weights @ self.offsets[:k]), slope, float(weights @ self.errors[:k]))

    def mixed_duals(self, weights: np.ndarray) -> Tensor | None:
        return _mean(self.duals[: len(weights)], weights.tolist())

    def products(self, x: Tensor) -> np.ndarray:
        """⟨slope, x⟩ for each block and each cut. The Gram matrices are complete afterwards."""
        for known, products in self.known:
            if known is x:
                return products
        self._receive(self.read(*self._request([x])))
        return self.known[0][1]

    def _request(self, points: Sequence[Tensor]) -> list[Tensor]:
        """All the products that are wanted, in one pass over the slopes."""
        self._asked = [*points] if self.pull is None else [*points, self.pull]
        slopes, stale = self.slopes, self.stale[: self.count]
        if 2 * stale.sum() > self.count:  # a copy of so many rows costs more than their products
            stale[:] = True
            groups = [slopes, torch.stack(self._asked).to(self.dtype)]
        else:
            rows = [self._rows[row] for row in stale.nonzero()[0]]
            groups = [torch.stack(rows + self._asked).to(self.dtype)]
        if len(self.spans) == 1:
            return [group @ slopes.T for group in groups]
        return [group[:, span] @ slopes.T[span] for span in self.spans for group in groups]

    def _receive(self, numbers: np.ndarray) -> None:
        k = self.count
        products, stale = numbers.reshape(len(self.spans), -1, k), self.stale[:k].nonzero()[0]
        for index, row in enumerate(stale):
            self.gram[:, row, :k] = self.gram[:, :k, row] = products[:, index]
        self.stale[:] = False
        self.known = [(x, products[:, len(stale) + i]) for i, x in enumerate(self._asked)]

    def stage(self, slope: Tensor, points: Sequence[Tensor] = ()) -> list[Tensor]:
        """Write ``slope`` to a free row; the caller reads the result and passes it to ``commit``.

        The products with ``points`` come along, which saves waiting for the device later.
        """
        self.inconsistent, self.known = True, []
        self._row = row = self._free_row()
        self._rows[row], self.stale[row] = slope, True
        self.count = max(self.count, row + 1)
        return self._request(points) if points else []

    def commit(self, products: np.ndarray, cut: Cut, duals: Tensor | None = None) -> None:
        if len(products):
            self._receive(products)
        row = self.newest = self._row
        self.clock += 1
        self.duals[row] = duals if duals is not None and len(duals) <= MOST_DUALS else None
        self.offsets[row], self.errors[row], self.last_used[row] = cut.offset, cut.error, self.clock
        self.allowance = min(self.allowance + NEWTON_STEPS_PER_CALL, NEWTON_STEPS_SAVED)
        self.inconsistent = False

    def abandon(self) -> None:
        """Give up the staged row."""
        self._remove(self._row)
        self.inconsistent = False

    def find(self, cut: Cut, duals: Tensor | None) -> int:
        """The row that holds ``cut``, which is added if need be."""
        same = ((self.offsets == cut.offset) & (self.errors == cut.error))[: self.count]
        if not same.any():
            self.stage(cut.slope)
            self.commit(np.zeros(0), cut, duals)
        elif not same[self.newest]:
            return int(same.argmax())
        return self.newest

    def touch(self, weights: np.ndarray) -> None:
        self.last_used[: len(weights)][weights > 0] = self.clock

    def use_weights(self, weights: np.ndarray) -> None:
        """A step has mixed the cuts with these weights."""
        self.weights[: len(weights)] = weights
        self.touch(weights)

    def release_weights(self) -> None:
        """The last step's cuts are no longer in use."""
        self.weights[:] = 0.0

    def widen_errors(self, amounts: np.ndarray) -> None:
        self.errors[: self.count] += amounts

    def count_newton_step(self) -> None:
        self.allowance -= 1

    def confine(self, limit: int) -> None:
        """Leave all rows from ``limit`` on to others. Only the ``RowStore`` may call this."""
        self.inconsistent, self.limit = True, limit
        while self.count > limit:
            self._remove(self._least_needed())
        self.inconsistent = False

    def _free_row(self) -> int:
        # Every row costs time at every call, so the memory grows only while its cuts earn that.
        unused = self.last_used[: self.count][self.weights[: self.count] == 0].tolist()
        idle = unused and self.clock - min(unused) > IDLE_CALLS + self.count - len(unused)
        return self._least_needed() if idle or self.count == self.limit else self.count

    def _least_needed(self) -> int:
        """The longest-unused row, or one freed by merging the two lightest in use."""
        weights, last_used = self.weights[: self.count], self.last_used[: self.count]
        busy = weights > 0
        age = np.where(busy, np.inf, last_used)
        row = int(age.argmin())
        if age[row] > last_used[busy].max(initial=-1) and busy.sum() > 1:
            row, kept = map(int, np.where(busy, weights, np.inf).argsort()[:2])
            share = float(weights[row] / (weights[row] + weights[kept]))
            self._rows[kept].lerp_(self._rows[row], share)
            for table in (self.offsets, self.errors):
                table[kept] += share * (table[row] - table[kept])
            self.weights[kept] += self.weights[row]
            self.stale[kept], duals = True, (self.duals[kept], self.duals[row])
            self.duals[kept] = _mean(duals, (1 - share, share))
        self.weights[row] = 0.0
        return row

    def _remove(self, row: int) -> None:
        """The last cut fills the hole."""
        last = self.count = self.count - 1
        self._rows[row], self.duals[row] = self._rows[last], self.duals[last]
        tables = self.offsets, self.errors, self.last_used, self.weights
        for table in (*tables, self.stale, self.gram, self.gram.swapaxes(1, 2)):
            table[..., row] = table[..., last]
        self.weights[last] = 0.0
        self.newest, self.known = max(min(self.newest, last - 1), 0), []

    def save(self, record: Record) -> None:
        """The tables. The ``RowStore`` sees to the rows."""
        if self.inconsistent:
            self.clear()
        super().save(record)
        saved, k = record.numbers[self.SECTION], self.count
        saved |= {key: getattr(self, key)[:k].tolist() for key in self.PER_CUT}
        saved["gram"] = self.gram[:, :k, :k].tolist()
        if any(dual is not None for dual in self.duals):
            record.own["duals of the cuts"] = list(self.duals)

    def load(self, record: Record) -> None:
        super().load(record)
        saved, k = record.numbers.get(self.SECTION, {}), self.count
        self.stale[:k] = True
        for key in saved.keys() & self.PER_CUT:
            getattr(self, key)[:k] = saved[key]
        if k and "gram" in saved:
            self.gram[:, :k, :k] = saved["gram"]
        self.duals = record.own.get("duals of the cuts", self.duals)
        self.confine(self.limit)
