"""The user's closure as a first-order oracle, x ↦ (F(x), a subgradient of F at x).

A call writes the flat vector x into the parameters, runs the closure, and joins the gradients into
a flat vector. Calls are counted against the budget, and their results are checked. A penalty that
the reader has moved from the closure into Ψ is subtracted. The method sees this class through the
``Oracle`` protocol in ``method/oracle/protocols.py``.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..method.oracle.call import CallRecord, Mode
from ..method.oracle.constraint_rows import ConstraintRows
from ..method.oracle.evaluator import OutOfBudget
from ..method.oracle.multipliers import Multipliers
from ..method.oracle.protocols import Observation, Watching
from ..reading.reader import Reader
from ..tensors.precision import FullPrecision, widest
from ..tensors.sharding import is_dtensor, local
from .layout import Layout
from .ranks import Ranks
from .tracer import Tracer

Closure = Callable[[], Any]

# The words by which the error of ``torch.autograd.detect_anomaly`` is known, as it has no class.
ANOMALY_MESSAGE = "returned nan values in its"


def _is_domain_error(error: Exception) -> bool:
    """Whether torch raised the error because the point lies outside the loss's domain."""
    if isinstance(error, torch.linalg.LinAlgError):
        return True
    frames = [frame for frame, _line in traceback.walk_tb(error.__traceback__)]
    raising_module = frames[-1].f_globals.get("__name__", "")
    return isinstance(error, ValueError) and raising_module.startswith("torch.distributions")


def _is_anomaly(error: Exception) -> bool:
    """Whether autograd's anomaly detection raised the error, for a NaN in the backward pass."""
    return isinstance(error, RuntimeError) and ANOMALY_MESSAGE in str(error)


class ClosureOracle:
    """Calls the closure of the current step, and reads numbers so that all ranks agree on them."""

    def __init__(self, layout: Layout, ranks: Ranks, reader: Reader) -> None:
        self.layout = layout
        self.ranks = ranks
        self.reader = reader
        self.evaluations = 0  # the closure calls so far
        self.limit = math.inf  # the value of ``evaluations`` at which the budget is spent
        self._reserve = 0  # further calls, which are kept for measuring the noise at the end
        # The machine epsilon of the parameters or of the loss, whichever is coarser.
        self.precision = torch.finfo(layout.params[0].dtype).eps
        self.refusal: Exception | None = None  # why torch rejected the last point, if it did
        # Entered while the method works, and lifted while the closure runs.
        self.full_precision = FullPrecision(layout.params[0].device)
        self._closure: Closure | None = None  # None between steps
        self._tracer: Tracer | None = None  # for the next call only
        self._ranks_checked = False  # a call has shown that all ranks hold the same x and gradient

        # The method reaches the other ranks through the oracle.
        self.shards = ranks.shards
        self.read = ranks.read
        self.gather = ranks.gather
        self.total = ranks.total
        self.agree = ranks.agree
        self.largest = ranks.largest

    @property
    def alone(self) -> bool:
        """Whether no other process shares the problem."""
        return not self.ranks.groups

    def attach(self, closure: Closure) -> None:
        """Call this closure until ``detach``."""
        self._closure = closure

    def detach(self) -> None:
        """Release the closure, and any tracer that no call has used."""
        self._closure = None
        self._tracer = None

    def set_limit(self, limit: float, reserve: int = 0) -> None:
        """Refuse any call that would take the count above ``limit``, less a ``reserve``."""
        self.limit = limit - reserve
        self._reserve = reserve

    def release_reserve(self) -> None:
        self.limit += self._reserve
        self._reserve = 0

    def restore_count(self, evaluations: int) -> None:
        self.evaluations = evaluations

    def restore_precision(self, precision: float) -> None:
        self.precision = precision

    def check_ranks_again(self) -> None:
        """Have the next call check that all ranks hold the same x and gradient."""
        self._ranks_checked = False

    def trace_next_call(self, tracer: Tracer | None) -> None:
        self._tracer = tracer

    def moved(self, x: Tensor) -> bool:
        """Whether the last call, which was at x, edited the parameters on any rank."""
        differs = self.layout.read().ne(x).any()
        return bool(self.read(differs.to(x))[0])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F(x) and a subgradient. F is inf if torch rejects x as outside the loss's domain."""
        self._count_call()
        self._write_finite(x)
        try:
            loss = self._run_closure(self.reader.watching(), keep=False)
        except Exception as error:
            if self.reader.may_have_caused(error):
                return self(x)
            # A rank that went on from a broken backward pass would leave the others waiting in it.
            has_nan_gradient = self.alone and _is_anomaly(error)
            if not (has_nan_gradient or _is_domain_error(error)):
                raise
            self.refusal = error
            return x.new_full((), math.inf), torch.zeros_like(x)
        gradient = self.layout.gradient()
        self.reader.conclude(loss)
        if self.reader.penalty:
            moved = self.reader.penalty.evaluate(x)
            loss = loss - moved.value
            gradient.sub_(moved.gradient)
        return loss, gradient

    def observe(self, x: Tensor, watching: Watching) -> Observation:
        """Call the closure at x, with a record of its own, in which constraints have no weight."""
        self._count_call()
        self._write_finite(x)
        record = CallRecord(Multipliers(ConstraintRows()), x)
        with record.recording(Mode.PLAIN):
            loss = self._run_closure(watching(), keep=False)
        return Observation(loss, self.layout.gradient(), record.factor)

    def sample(self, keep: bool) -> Tensor:
        """The loss at the parameters as they are, averaged over ranks and left on the device.

        The gradients stay in the parameters. With ``keep`` they add to those that were there.
        """
        self._count_call()
        return self.agree(self._run_closure(nullcontext(), keep))

    def _write_finite(self, x: Tensor) -> None:
        """Write x to the parameters, with the largest finite number for inf and zero for NaN.

        A step can overflow, and testing for that would wait for the device. The answer at such an
        x is never used: its cut needs ⟨gradient, x⟩, which is not finite whatever the gradient.
        """
        self.layout.write(x.nan_to_num())

    def _count_call(self) -> None:
        if self.evaluations >= self.limit:
            raise OutOfBudget
        self.evaluations += 1
        self.refusal = None

    def _run_closure(self, watching: AbstractContextManager[Any], keep: bool) -> Tensor:
        """Call the closure inside ``watching``, and return this shard's share of the loss."""
        assert self._closure is not None
        params = self.layout.params
        tracer = self._tracer
        self.ranks.drop_gathered()
        if not keep:
            for p in params:
                p.grad = None
        if tracer:
            tracer.before_call()
        collectives_before = self.ranks.collective_counts()
        self.full_precision.lift()
        try:
            with torch.enable_grad(), watching:
                returned = self._closure()
        finally:
            self.full_precision.impose()
        if tracer:
            self._tracer = None
            tracer.after_call()
        loss = self._as_scalar(returned, local(params[0]))
        # A closure may skip backward where its loss is not finite.
        if all(p.grad is None for p in params) and loss.isfinite():
            raise RuntimeError(
                "the closure left no gradient on any parameter: it must call loss.backward(), "
                "on a loss computed from the optimizer's parameters"
            )
        if not self._ranks_checked:
            self._check_ranks(collectives_before)
        # Gradients arrive averaged over all ranks, so the loss must be too.
        return loss / self.ranks.shards if self.ranks.shards > 1 else loss

    def _check_ranks(self, collectives_before: dict[Any, int]) -> None:
        """Find the ranks that shared the last call, and check that their x and gradients agree."""
        if self.ranks.groups or self.ranks.group_is_unknown:
            gradient = self.layout.gradient()
            self.ranks.infer_group(collectives_before, gradient)
            self.ranks.check_replicated(self.layout.read(), gradient)
        self._ranks_checked = True

    def _as_scalar(self, loss: Any, like: Tensor) -> Tensor:
        """What the closure returned, as a detached 0-d tensor on the device of ``like``."""
        if not isinstance(loss, Tensor):
            if isinstance(loss, Real):
                return like.new_full((), float(loss), dtype=widest(like))
            raise TypeError(
                f"the closure must return the loss, got {type(loss).__name__}. The line search "
                "needs it at every call, so a training step cannot be skipped."
            )
        if loss.numel() != 1 or not loss.is_floating_point():
            raise ValueError(
                f"the closure must return one real number (a scalar loss), got {loss.dtype} of "
                f"shape {tuple(loss.shape)}: sum or average it"
            )
        if loss.dtype is not like.dtype:
            self.precision = max(self.precision, torch.finfo(loss.dtype).eps)
        loss = loss.detach()
        if is_dtensor(loss):
            loss = loss.full_tensor()
        if loss.device != like.device:
            loss = loss.to(widest(like)).to(like.device)
        return loss.squeeze() if loss.ndim else loss
