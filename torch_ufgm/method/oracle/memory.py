"""The cuts that the method remembers, and their Gram matrices.

Cut i is ``offsetᵢ + ⟨gᵢ, x⟩``. As in a bundle method, the mirror step uses their maximum. Its dual
needs only the products ⟨gᵢ, gⱼ⟩ and ⟨gᵢ, x⟩, which are on the host with all else that is small.
The slopes stay on the device.

A new cut replaces one that has long been unused. If all are in use, the two with the least weights
merge into their weighted mean, which is a cut too and leaves the last step's mix as it was.

A cut is added in two parts, so that its products share the closure call's one wait for the device:
``stage`` writes its slope, and then ``commit`` or ``abandon`` follows.
"""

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

# The memory is crowded once more than this share of its rows is in use. Raising it lets the cuts
# lead on problems with more active kinks.
ROOM = 0.5

# A cut is replaced once it has been unused for this many calls more than there are cuts in use.
# Raising it keeps more cuts, each of which costs time at every call.
IDLE_CALLS = 16

# Up to this many unknowns, the slopes' products are taken in the widest dtype, which costs less
# than a call's overhead. Raising it gives larger problems that accuracy, and slows them.
MOST_WIDENED_UNKNOWNS = 8192

# The Newton steps that each new cut allows the subproblems. Each waits for the device, and this
# keeps a call's waits to six in all. Raising it solves the subproblems better, with more waits.
NEWTON_STEPS_PER_CALL = 4

# The most Newton steps that can be saved up from calls that needed fewer. Raising it lets a single
# hard subproblem take longer.
NEWTON_STEPS_SAVED = 32

# The most multipliers of constraints that are kept with a cut. With more, cuts do not lead for
# long. Raising it lets a mix report the multipliers of larger problems, and takes more memory.
MOST_DUALS = 2**16


def _mean_duals(duals: Sequence[Tensor | None], weights: Sequence[float]) -> Tensor | None:
    """The weighted mean of the multipliers that are known; None unless they have one shape."""
    used = [(dual, w) for dual, w in zip(duals, weights, strict=True) if w and dual is not None]
    shapes = {dual.shape for dual, _ in used}
    if len(shapes) != 1:
        return None
    total_weight = sum(w for _, w in used)
    return torch.stack([w * dual for dual, w in used]).sum(0) / total_weight


class Memory(Saved):
    """Cuts, in the first ``limit`` rows of a ``RowStore``.

    Each block of Ψ has its own Gram matrix, so that a ridge's part of the subproblem needs no pass
    over the slopes. A new cut's products wait until a subproblem needs them.
    """

    SECTION = "memory"
    KEYS = keys("count limit clock newest allowance")
    PER_CUT = ("offsets", "errors", "last_used", "weights", "stale")  # tables that are saved too

    def __init__(self, rows: Tensor, space: Composite, read: Callable[..., np.ndarray]) -> None:
        size = len(rows)
        self._rows = rows
        self.read = read  # brings tensors to the host, summed over the shards
        # Products of slopes lose half the digits, which float32 cannot spare on unscaled data.
        self.dtype = widest(rows) if space.size <= MOST_WIDENED_UNKNOWNS else rows.dtype
        self.spans = [block.span for block in space.blocks]
        self.pull = space.pull(rows[0])  # the linear term of Ψ's ridges, if they have one
        self.limit = size  # the rows that may hold cuts. The rest are lent to others
        self.count = 0  # of the cuts, which are in the first rows
        self.newest = 0  # the row of the last cut that was added
        self.clock = 0  # counts the cuts that have been added
        self.allowance = NEWTON_STEPS_SAVED  # the Newton steps that subproblems may still take
        self.inconsistent = False  # set while an interrupt would leave the tables inconsistent

        self.gram = np.zeros((len(self.spans), size, size))
        self.offsets = np.zeros(size)
        self.errors = np.zeros(size)  # how far each cut may be above F
        self.last_used = np.zeros(size)  # the clock when each cut was added, or last had weight
        self.weights = np.zeros(size)  # in the last step's mix
        self.stale = np.zeros(size, dtype=bool)  # the rows that the Gram matrices lack
        self.duals: list[Tensor | None] = [None] * size  # the constraints' multipliers in each cut

        self._staged_row = 0  # between ``stage`` and ``commit``
        self._requested: list[Tensor] = []  # the points whose products are being fetched
        # The points of the last request, and their products. Valid until the cuts change.
        self._cache: list[tuple[Tensor, np.ndarray]] = []

    def clear(self) -> None:
        """Drop all cuts."""
        self.count = 0
        self.clock = 0
        self.newest = 0
        self.allowance = NEWTON_STEPS_SAVED
        self.weights[:] = 0.0
        self.inconsistent = False
        self.duals = [None] * len(self._rows)
        self._cache = []

    def begin_step(self) -> None:
        """Drop the cached products, which a resumed run would lack, and any interrupted tables."""
        self._cache = []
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
        return self._rows[: self.count].to(self.dtype)

    @property
    def crowded(self) -> bool:
        """Whether the last mix used many cuts, as with kinks so dense that F looks smooth."""
        return bool((self.weights > 0).sum() > ROOM * self.limit)

    def mix(self, weights: np.ndarray, slopes: Tensor | None = None) -> Cut:
        """The weighted sum of the cuts. A caller that holds ``slopes`` already can pass them."""
        if slopes is None:
            slopes = self.slopes
        slope = slopes.T.mv(on_device(weights, slopes)).to(self._rows.dtype)
        offset = float(weights @ self.offsets[: self.count])
        error = float(weights @ self.errors[: self.count])
        return Cut(offset, slope, error)

    def cuts_by_use(self) -> list[Cut]:
        """The cuts, the most recently used first. Their slopes are views of the rows."""
        order = np.argsort(-self.last_used[: self.count], kind="stable")
        return [Cut(self.offsets[k], self._rows[k], self.errors[k]) for k in order.tolist()]

    def mixed_duals(self, weights: np.ndarray) -> Tensor | None:
        """The constraints' multipliers in the mix with these weights, if they are known."""
        return _mean_duals(self.duals[: len(weights)], weights.tolist())

    def products(self, x: Tensor) -> np.ndarray:
        """⟨slope, x⟩ for each block and each cut. The Gram matrices are complete afterwards."""
        for point, products in self._cache:
            if point is x:
                return products
        self._receive(self.read(*self._request([x])))
        _, products = self._cache[0]
        return products

    def _request(self, points: Sequence[Tensor]) -> list[Tensor]:
        """The slopes' products with the stale slopes and the points, in one pass, on the device."""
        self._requested = [*points] if self.pull is None else [*points, self.pull]
        slopes = self.slopes
        (stale_rows,) = self.stale[: self.count].nonzero()
        if 2 * len(stale_rows) > self.count:  # copying so many costs more than all the products
            self.stale[: self.count] = True
            factors = [slopes, torch.stack(self._requested).to(self.dtype)]
        else:
            stale_slopes = [self._rows[row] for row in stale_rows]
            factors = [torch.stack(stale_slopes + self._requested).to(self.dtype)]
        if len(self.spans) == 1:
            return [factor @ slopes.T for factor in factors]
        return [factor[:, span] @ slopes.T[span] for span in self.spans for factor in factors]

    def _receive(self, numbers: np.ndarray) -> None:
        """Put the numbers that ``_request`` asked for into the Gram matrices and the cache."""
        count = self.count
        products = numbers.reshape(len(self.spans), -1, count)
        (stale_rows,) = self.stale[:count].nonzero()
        for index, row in enumerate(stale_rows):
            self.gram[:, row, :count] = products[:, index]
            self.gram[:, :count, row] = products[:, index]
        self.stale[:] = False
        points = enumerate(self._requested, start=len(stale_rows))
        self._cache = [(x, products[:, index]) for index, x in points]

    def stage(self, slope: Tensor, points: Sequence[Tensor] = ()) -> list[Tensor]:
        """Write ``slope`` to a free row. The caller reads the result, and passes it to ``commit``.

        The result holds the products with ``points``, which saves waiting for the device later.
        """
        self.inconsistent = True
        self._cache = []
        row = self._free_row()
        self._staged_row = row
        self._rows[row] = slope
        self.stale[row] = True
        if row == self.count:
            self.count += 1
        return self._request(points) if points else []

    def commit(self, products: np.ndarray, cut: Cut, duals: Tensor | None = None) -> None:
        """Complete the staged row with the rest of its cut."""
        if products.size:
            self._receive(products)
        row = self._staged_row
        self.newest = row
        self.clock += 1
        self.duals[row] = duals if duals is not None and len(duals) <= MOST_DUALS else None
        self.offsets[row] = cut.offset
        self.errors[row] = cut.error
        self.last_used[row] = self.clock
        self.allowance = min(self.allowance + NEWTON_STEPS_PER_CALL, NEWTON_STEPS_SAVED)
        self.inconsistent = False

    def abandon(self) -> None:
        """Give up the staged row."""
        self._remove(self._staged_row)
        self.inconsistent = False

    def find(self, cut: Cut, duals: Tensor | None) -> int:
        """The row that holds ``cut``, which is added if need be. Its numbers identify it."""
        matches = ((self.offsets == cut.offset) & (self.errors == cut.error))[: self.count]
        if not matches.any():
            self.stage(cut.slope)
            self.commit(np.zeros(0), cut, duals)
            return self.newest
        return self.newest if matches[self.newest] else int(matches.argmax())

    def touch(self, weights: np.ndarray) -> None:
        """Mark the cuts that have weight as recently used, so that they are kept."""
        self.last_used[: len(weights)][weights > 0] = self.clock

    def use_weights(self, weights: np.ndarray) -> None:
        """A step has mixed the cuts with these weights."""
        self.weights[: len(weights)] = weights
        self.touch(weights)

    def release_weights(self) -> None:
        """The last step's cuts are no longer in use."""
        self.weights[:] = 0.0

    def widen_errors(self, amounts: np.ndarray) -> None:
        """Each cut has been seen above F by its amount, beyond its error."""
        self.errors[: self.count] += amounts

    def count_newton_step(self) -> None:
        """A subproblem has spent one step of the ``allowance``."""
        self.allowance -= 1

    def confine(self, limit: int) -> None:
        """Leave all rows from ``limit`` on to others. Only the ``RowStore`` may call this."""
        self.inconsistent = True
        self.limit = limit
        while self.count > limit:
            self._remove(self._vacate_row())
        self.inconsistent = False

    def _free_row(self) -> int:
        """The row for a new cut. Each costs time, so the count grows only while no cut is idle."""
        count = self.count
        if count == self.limit:
            return self._vacate_row()
        unused_since = self.last_used[:count][self.weights[:count] == 0].tolist()
        in_use = count - len(unused_since)
        has_idle_cut = unused_since and self.clock - min(unused_since) > IDLE_CALLS + in_use
        return self._vacate_row() if has_idle_cut else count

    def _vacate_row(self) -> int:
        """Give up the cut that has been unused for longest, or merge two. Returns the free row."""
        weights = self.weights[: self.count]
        last_used = self.last_used[: self.count]
        in_use = weights > 0
        unused_since = np.where(in_use, np.inf, last_used)
        row = int(unused_since.argmin())
        # A cut that is newer than the last mix has had no chance to be used, so it stays too.
        all_are_needed = unused_since[row] > last_used[in_use].max(initial=-1)
        if all_are_needed and in_use.sum() > 1:
            lightest_first = np.where(in_use, weights, np.inf).argsort()
            row = int(lightest_first[0])
            self._merge(row, into=int(lightest_first[1]))
        self.weights[row] = 0.0
        return row

    def _merge(self, row: int, into: int) -> None:
        """Replace the cut in the row ``into`` by the weighted mean of the two cuts."""
        share = float(self.weights[row] / (self.weights[row] + self.weights[into]))
        self._rows[into].lerp_(self._rows[row], share)
        for table in (self.offsets, self.errors):
            table[into] += share * (table[row] - table[into])
        self.weights[into] += self.weights[row]
        self.stale[into] = True
        self.duals[into] = _mean_duals((self.duals[into], self.duals[row]), (1 - share, share))

    def _remove(self, row: int) -> None:
        """Drop the cut in this row, and move the last cut there."""
        self.count -= 1
        last = self.count
        self._rows[row] = self._rows[last]
        self.duals[row] = self.duals[last]
        for table in (self.offsets, self.errors, self.last_used, self.weights, self.stale):
            table[row] = table[last]
        self.gram[:, :, row] = self.gram[:, :, last]
        self.gram[:, row, :] = self.gram[:, last, :]
        self.weights[last] = 0.0
        self.newest = max(min(self.newest, last - 1), 0)
        self._cache = []

    def save(self, record: Record) -> None:
        """Save the tables. The ``RowStore`` sees to the rows."""
        if self.inconsistent:
            self.clear()
        super().save(record)
        saved = record.numbers[self.SECTION]
        count = self.count
        for key in self.PER_CUT:
            saved[key] = getattr(self, key)[:count].tolist()
        saved["gram"] = self.gram[:, :count, :count].tolist()
        if any(dual is not None for dual in self.duals):
            record.own["duals of the cuts"] = list(self.duals)

    def load(self, record: Record) -> None:
        super().load(record)
        saved = record.numbers.get(self.SECTION, {})
        count = self.count
        self.stale[:count] = True  # unless the checkpoint says otherwise
        for key in saved.keys() & self.PER_CUT:
            getattr(self, key)[:count] = saved[key]
        if count and "gram" in saved:
            self.gram[:, :count, :count] = saved["gram"]
        self.duals = record.own.get("duals of the cuts", self.duals)
        self.confine(self.limit)
