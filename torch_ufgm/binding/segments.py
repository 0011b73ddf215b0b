"""Divides the flat vector into segments that can be read and written in the parameters themselves.

Stochastic steps work through a large model one segment at a time, so that they need no flat copy
of all its gradients. Small parameters are grouped, and a large one is split between its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class ParameterPart(NamedTuple):
    """One parameter, or consecutive rows of it."""

    parameter: int  # its index among the trainable parameters
    rows: slice | None = None  # None stands for the whole parameter


class ParameterSegment:
    """Parts of parameters that lie side by side in the flat vector, from index ``start`` on."""

    def __init__(
        self, params: Callable[[], list[Tensor]], start: int, parts: list[ParameterPart]
    ) -> None:
        self._params = params  # returns this rank's parameters, whose storage may be replaced
        self._parts = parts
        self._sizes = [view.numel() for view in self._views(params())]
        self.span = slice(start, start + sum(self._sizes))  # its entries in the flat vector

    def _views(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [
            tensors[part.parameter] if part.rows is None else tensors[part.parameter][part.rows]
            for part in self._parts
        ]

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        """Its entries of the parameters or of their gradients, flat. The result may be a view."""
        views = [view if view.ndim == 1 else view.reshape(-1) for view in self._views(tensors)]
        return torch.cat(views) if len(views) > 1 else views[0]

    def write(self, values: Tensor) -> None:
        """Copy flat values into its entries of the parameters."""
        views = self._views(self._params())
        flat = values.split_with_sizes(self._sizes) if len(views) > 1 else [values]
        shaped = [x if p.ndim == 1 else x.view(p.shape) for x, p in zip(flat, views, strict=True)]
        torch._foreach_copy_(views, shaped)


def divide(params: Callable[[], list[Tensor]], most: int) -> list[ParameterSegment]:
    """Segments that cover the parameters in order. Only a lone row may exceed ``most`` entries."""
    segments = []
    start = 0
    for parts in _group_parts([p.shape for p in params()], most):
        segment = ParameterSegment(params, start, parts)
        segments.append(segment)
        start = segment.span.stop
    return segments


def _group_parts(shapes: list[torch.Size], most: int) -> list[list[ParameterPart]]:
    """The parts of each segment."""
    groups: list[list[ParameterPart]] = [[]]
    room = most  # the entries that the last group can still take
    for index, shape in enumerate(shapes):
        size = shape.numel()
        if size > most:
            rows = max(most * shape[0] // size, 1)
            groups += [
                [ParameterPart(index, slice(row, row + rows))] for row in range(0, shape[0], rows)
            ]
            groups.append([])
            room = most
        elif size > room:
            groups.append([ParameterPart(index)])
            room = most - size
        else:
            groups[-1].append(ParameterPart(index))
            room -= size
    return [parts for parts in groups if parts]
