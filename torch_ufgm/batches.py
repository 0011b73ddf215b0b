"""An exact closure for data that arrives in batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .method.oracle.call import current


def full_batch_closure(
    optimizer: torch.optim.Optimizer,
    loader: Iterable[Any],
    batch_loss: Callable[[Any], Tensor],
    *,
    reduction: str = "mean",
) -> Callable[[], Tensor]:
    """A closure that computes the loss over all of ``loader``, holding one batch at a time.

    ``batch_loss(batch)`` returns the mean or the sum over one batch, as ``reduction`` says, and
    the closure returns the same over all the data. Means are weighted by the length of each
    batch's first tensor, so a short last batch counts for what it holds.
    """
    if reduction not in ("mean", "sum"):
        raise ValueError(f'reduction must be "mean" or "sum", got {reduction!r}')
    if isinstance(loader, Iterator):
        raise TypeError("the loader is read at every call, so it cannot be a one-shot iterator")
    if getattr(loader, "drop_last", False):
        raise ValueError("drop_last=True leaves samples out, so the loss would not be exact")

    def closure() -> Tensor:
        optimizer.zero_grad()
        total, count = None, 0
        for batch in loader:
            weight = _length(batch) if reduction == "mean" else 1
            loss = batch_loss(batch) * weight
            loss.backward()
            total = loss.detach() if total is None else total + loss.detach()
            count += weight
        if total is None:
            raise ValueError("the loader gave no batch")
        if reduction == "sum":
            return total
        for group in optimizer.param_groups:
            for p in group["params"]:
                if p.grad is not None:
                    p.grad /= count
        if call := current():
            call.note_division(count)
        return total / count

    return closure


def _length(batch: Any) -> int:
    while isinstance(batch, Mapping | list | tuple) and batch:
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    if not isinstance(batch, Tensor) or not batch.ndim:
        raise TypeError('a batch must start with a tensor of samples; or use reduction="sum"')
    return len(batch)
