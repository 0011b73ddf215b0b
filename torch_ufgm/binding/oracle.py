"""A closure as a first-order oracle: counted, checked, and agreed between ranks."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..method.oracle.evaluator import OutOfBudget
from ..reading.reader import Reader
from ..tensors.precision import FullPrecision, widest
from ..tensors.sharding import is_dtensor, local
from .layout import Layout
from .ranks import Ranks

Closure = Callable[[], Any]
ALIKE = 1e-4  # two gradients from one point differ by less than this share


def _out_of_range(error: Exception) -> bool:
    """Whether torch rejected the point itself, as lying outside the loss's domain."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_distributions = frame.f_globals.get("__name__", "").startswith("torch.distributions")
    return isinstance(error, torch.linalg.LinAlgError) or (
        isinstance(error, ValueError) and in_distributions
    )


class Tracer:
    """A zero in place of a gradient that must be dropped. It shows whether the closure would have
    dropped that one too, by ``zero_grad``, or has counted on it.
    """

    def __init__(self, p: Tensor, counted_on: Callable[[], None]) -> None:
        self.p, self.dropped, self.counted_on = p, local(p.grad).flatten(), counted_on

    def lay(self) -> None:
        self.p.grad = self.zero = torch.zeros_like(self.p)
        self.version = self.zero._version

    def check(self) -> None:
        if self.p.grad is not self.zero or self.zero._version != self.version + 1:
            return
        # Nothing is lost if it was the closure's own gradient, as from a call to see the loss.
        own, dropped = local(self.zero).flatten(), self.dropped
        times = dropped.dot(own) / own.dot(own) if len(own) > 1 else 1.0
        if not (dropped - times * own).norm() <= ALIKE * dropped.norm():
            self.counted_on()


class ClosureOracle:
    def __init__(self, layout: Layout, ranks: Ranks, reader: Reader) -> None:
        self.layout, self.ranks, self.reader = layout, ranks, reader
        self.read, self.gather, self.total = ranks.read, ranks.gather, ranks.total
        self.agree, self.largest, self.shards = ranks.agree, ranks.largest, ranks.shards
        self.evaluations = 0
        self.precision = torch.finfo(layout.params[0].dtype).eps
        self.closure: Closure | None = None
        self.tracer: Tracer | None = None  # for the next call
        self.limit = math.inf
        self.checked = False  # that all ranks hold the same x and gradient
        self.refusal: Exception | None = None
        self.exact = FullPrecision(layout.params[0].device)  # entered while the method works

    @property
    def alone(self) -> bool:
        return not self.ranks.groups

    def restore_count(self, evaluations: int) -> None:
        self.evaluations = evaluations

    def restore_precision(self, precision: float) -> None:
        self.precision = precision

    def check_ranks_again(self) -> None:
        """Have the next call check that all ranks hold the same x and gradient."""
        self.checked = False

    def trace_next_call(self, tracer: Tracer | None) -> None:
        self.tracer = tracer

    def moved(self, x: Tensor) -> bool:
        return bool(self.read(self.layout.read().ne(x).any().to(x))[0])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._count()
        self.layout.write(x)
        try:
            loss = self._run(self.reader.watching(x), keep=False)
        except (ValueError, RuntimeError) as error:
            if not _out_of_range(error):
                raise
            self.refusal = error
            return x.new_full((), math.inf), torch.zeros_like(x)
        gradient = self.layout.gradient()
        self.reader.conclude(loss, self.alone)
        if self.reader.penalty:
            value, slope = self.reader.moved(x)
            loss, gradient = loss - value, gradient.sub_(slope)
        return loss, gradient

    def sample(self, keep: bool) -> Tensor:
        self._count()
        return self.agree(self._run(nullcontext(), keep))

    def _count(self) -> None:
        if self.evaluations >= self.limit:
            raise OutOfBudget
        self.evaluations, self.refusal = self.evaluations + 1, None

    def _run(self, watching: AbstractContextManager[Any], keep: bool) -> Tensor:
        """Call the closure at the parameters. Its gradient is left in them."""
        assert self.closure is not None
        params = self.layout.params
        self.ranks.drop_gathered()
        if not keep:
            for p in params:
                p.grad = None
        if tracer := self.tracer:
            tracer.lay()
        traffic = self.ranks.traffic()
        self.exact.lift()
        try:
            with torch.enable_grad(), watching:
                loss = self.closure()
        finally:
            self.exact.impose()
        if tracer:
            self.tracer = None
            tracer.check()
        loss = self._scalar(loss, local(params[0]))
        # A closure may skip backward where its loss is not finite.
        if all(p.grad is None for p in params) and loss.isfinite():
            raise RuntimeError(
                "the closure left no gradient on any parameter: it must call loss.backward(), "
                "on a loss computed from the optimizer's parameters"
            )
        if not self.checked and (self.ranks.groups or self.ranks.unsure):
            self.ranks.infer(traffic, gradient := self.layout.gradient())
            self.ranks.check_replicated(self.layout.read(), gradient)
        self.checked = True
        # Gradients arrive averaged over all ranks, so the loss must be too.
        return loss / self.ranks.shards if self.ranks.shards > 1 else loss

    def _scalar(self, loss: Any, like: Tensor) -> Tensor:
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
