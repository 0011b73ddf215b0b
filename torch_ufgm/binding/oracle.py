"""A closure as a first-order oracle: counted, checked, and agreed between ranks."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..method.oracle.evaluator import OutOfBudget
from ..precision import FullPrecision, widest
from ..reading.reader import Reader
from .layout import Layout
from .ranks import Ranks, is_dtensor

Closure = Callable[[], Any]


def _out_of_range(error: Exception) -> bool:
    """Whether torch rejected the point itself, as lying outside the loss's domain."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_distributions = frame.f_globals.get("__name__", "").startswith("torch.distributions")
    return isinstance(error, torch.linalg.LinAlgError) or (
        isinstance(error, ValueError) and in_distributions
    )


class ClosureOracle:
    def __init__(self, layout: Layout, ranks: Ranks, reader: Reader) -> None:
        self.layout, self.ranks, self.reader = layout, ranks, reader
        self.read, self.gather, self.total = ranks.read, ranks.gather, ranks.total
        self.agree, self.largest, self.shards = ranks.agree, ranks.largest, ranks.shards
        self.evaluations = 0
        self.precision = torch.finfo(layout.params[0].dtype).eps
        self.closure: Closure | None = None
        self.limit = math.inf
        self.checked = False  # that all ranks hold the same x and gradient
        self.refusal: Exception | None = None
        self.exact = FullPrecision(layout.params[0].device)  # entered while the method works

    @property
    def alone(self) -> bool:
        return not self.ranks.groups

    def moved(self, x: Tensor) -> bool:
        return bool(self.read(self.layout.read().ne(x).any().to(x))[0])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.closure is not None
        if self.evaluations >= self.limit:
            raise OutOfBudget
        params = self.layout.params
        self.layout.write(x)
        self.ranks.drop_gathered()
        for p in params:
            p.grad = None
        self.evaluations, self.refusal = self.evaluations + 1, None
        traffic = self.ranks.traffic()
        self.exact.lift()
        try:
            with torch.enable_grad(), self.reader.watching(x):
                loss = self.closure()
        except (ValueError, RuntimeError) as error:
            if not _out_of_range(error):
                raise
            self.refusal = error
            return x.new_full((), math.inf), torch.zeros_like(x)
        finally:
            self.exact.impose()
        loss = self._scalar(loss, x)
        # A closure may skip backward where its loss is not finite.
        if all(p.grad is None for p in params) and loss.isfinite():
            raise RuntimeError(
                "the closure left no gradient on any parameter: it must call loss.backward(), "
                "on a loss computed from the optimizer's parameters"
            )
        gradient = self.layout.gradient(x)
        if not self.checked:
            self.ranks.infer(traffic, gradient)
            self.ranks.check_replicated(x, gradient)
            self.checked = True
        self.reader.conclude(loss, self.alone)
        if self.reader.penalty:
            value, slope = self.reader.moved(x)
            loss, gradient = loss - value, gradient.sub_(slope)
        # Gradients arrive averaged over all ranks, so the loss must be too.
        return loss / self.ranks.shards if self.ranks.shards > 1 else loss, gradient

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
