"""A closure as a first-order oracle: counted, checked, and agreed between ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .layout import Layout
from .ranks import Ranks, is_dtensor

Closure = Callable[[], Any]


class OutOfBudget(Exception):
    """The next closure call would overrun ``max_evals``."""


class ClosureOracle:
    def __init__(self, layout: Layout, ranks: Ranks) -> None:
        self.layout, self.ranks = layout, ranks
        self.read, self.gather = ranks.read, ranks.gather
        self.evaluations = 0
        self.precision = torch.finfo(layout.params[0].dtype).eps
        self.closure: Closure | None = None
        self.limit = math.inf
        self.checked = False  # that all ranks hold the same x and gradient
        self._autocast: str | None = None

    @contextmanager
    def using(self, closure: Closure) -> Iterator[None]:
        """Lend a closure. An enclosing autocast applies to it, and not to the method's own work."""
        device = self.layout.params[0].device.type
        self.closure, self._autocast = (
            closure,
            device if torch.is_autocast_enabled(device) else None,
        )
        try:
            self._set_autocast(False)
            yield
        finally:
            self._set_autocast(True)
            self.closure = None

    def _set_autocast(self, enabled: bool) -> None:
        if self._autocast:
            torch.set_autocast_enabled(self._autocast, enabled)
            torch.clear_autocast_cache()  # it would hold the weights of an earlier trial

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.closure is not None
        if self.evaluations >= self.limit:
            raise OutOfBudget
        params = self.layout.params
        self.layout.write(x)
        self.ranks.drop_gathered()
        for p in params:
            p.grad = None
        self._set_autocast(True)
        self.evaluations += 1
        with torch.enable_grad():
            loss = self.closure()
        self._set_autocast(False)
        loss = self._scalar(loss, x)
        # A closure may skip backward where its loss is not finite.
        if all(p.grad is None for p in params) and loss.isfinite():
            raise RuntimeError(
                "the closure left no gradient on any parameter: it must call loss.backward(), "
                "on a loss computed from the optimizer's parameters"
            )
        gradient = self.layout.gradient(x)
        if not self.checked:
            self.ranks.check_replicated(x, gradient)
            self.checked = True
        # Gradients arrive averaged over all ranks, so the loss must be too.
        return loss / self.ranks.shards if self.ranks.shards > 1 else loss, gradient

    def _scalar(self, loss: Any, like: Tensor) -> Tensor:
        if isinstance(loss, Real):
            return like.new_full((), float(loss), dtype=torch.float64)
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the closure must return the loss, got {type(loss).__name__}. The line search "
                "needs it at every call, so a training step cannot be skipped."
            )
        if loss.numel() != 1 or not loss.is_floating_point():
            raise ValueError(
                f"the closure must return one real number (a scalar loss), got {loss.dtype} of "
                f"shape {tuple(loss.shape)}: sum or average it"
            )
        self.precision = max(self.precision, torch.finfo(loss.dtype).eps)
        loss = loss.detach()
        return loss.full_tensor().squeeze() if is_dtensor(loss) else loss.to(like.device).squeeze()
