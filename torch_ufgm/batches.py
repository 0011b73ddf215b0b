"""An exact closure for data that arrives in batches.

If batch b has n_b samples and the mean loss f_b, the mean over all the data is Σ n_b f_b / Σ n_b.
Each term's backward pass runs at once, so only one batch's graph is held at a time.
"""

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
    """Build a closure that computes the loss over all of ``loader``, one batch at a time.

    Args:
        optimizer: The optimizer whose gradients the closure clears and then computes.
        loader: The batches, such as a ``DataLoader``. It is read in full at every call.
        batch_loss: Maps a batch to its scalar loss. It must not call ``backward``.
        reduction: ``"mean"`` or ``"sum"``, whichever ``batch_loss`` takes over a batch. The
            closure takes the same over all the data. Means are weighted by the length of each
            batch's first tensor, so a short last batch counts for what it holds.
            Default: ``"mean"``.

    Returns:
        A closure for ``step`` or ``minimize``. It returns the loss, detached, and leaves its
        gradient in the parameters.

    Raises:
        ValueError: If ``reduction`` is unknown, or the loader has ``drop_last=True``. The closure
            raises it if the loader gives no batch.
        TypeError: If ``loader`` is an iterator, which can be read only once. The closure raises
            it if a batch whose mean is taken does not start with a tensor of samples.
    """
    if reduction not in ("mean", "sum"):
        raise ValueError(f'reduction must be "mean" or "sum", got {reduction!r}')
    if isinstance(loader, Iterator):
        raise TypeError("the loader is read at every call, so it cannot be a one-shot iterator")
    if getattr(loader, "drop_last", False):
        raise ValueError("drop_last=True leaves samples out, so the loss would not be exact")

    def closure() -> Tensor:
        optimizer.zero_grad()
        total_loss = None
        total_weight = 0
        for batch in loader:
            weight = _sample_count(batch) if reduction == "mean" else 1
            loss = batch_loss(batch) * weight
            loss.backward()
            total_loss = loss.detach() if total_loss is None else total_loss + loss.detach()
            total_weight += weight
        if total_loss is None:
            raise ValueError("the loader gave no batch")
        if reduction == "sum":
            return total_loss
        _divide_gradients(optimizer, total_weight)
        return total_loss / total_weight

    return closure


def _sample_count(batch: Any) -> int:
    """The length of the first tensor in a batch, which may nest mappings, lists and tuples."""
    first = batch
    while isinstance(first, Mapping | list | tuple) and first:
        items = first.values() if isinstance(first, Mapping) else first
        first = next(iter(items))
    if not isinstance(first, Tensor) or first.ndim == 0:
        raise TypeError('a batch must start with a tensor of samples; or use reduction="sum"')
    return len(first)


def _divide_gradients(optimizer: torch.optim.Optimizer, count: int) -> None:
    """Turn the gradients of a sum over ``count`` samples into those of the mean."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if parameter.grad is not None:
                parameter.grad /= count
    # Named kinks and constraints recorded their weights during the backward passes, so those
    # weights must be divided too.
    call = current()
    if call is not None:
        call.note_division(count)
