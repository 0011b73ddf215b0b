"""Divides the flat vector into segments that can be read and written in the parameters themselves.

Stochastic steps work through a large model one segment at a time, so that they need no flat copy
of all its gradients. Small parameters are grouped, and a large one is split between its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Piece(NamedTuple):
    """One parameter, or consecutive rows of it."""

    parameter: int  # its index among the trainable parameters
    rows: slice | None = None  # None stands for the whole parameter


class ParameterSegment:
    """Pieces that lie side by side in the flat vector, from index ``start`` on."""

    def __init__(self, params: Callable[[], list[Tensor]], start: int, pieces: list[Piece]) -> None:
        self._params = params  # returns this rank's parameters, whose storage may be replaced
        self._pieces = pieces
        self._sizes = [part.numel() for part in self._parts(params())]
        self.span = slice(start, start + sum(self._sizes))  # its entries in the flat vector

    def _parts(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [
            tensors[piece.parameter] if piece.rows is None else tensors[piece.parameter][piece.rows]
            for piece in self._pieces
        ]

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        """Its entries of the parameters or of their gradients, flat. The result may be a view."""
        parts = [part if part.ndim == 1 else part.reshape(-1) for part in self._parts(tensors)]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def write(self, values: Tensor) -> None:
        """Copy flat values into its entries of the parameters."""
        parts = self._parts(self._params())
        flat = values.split_with_sizes(self._sizes) if len(parts) > 1 else [values]
        shaped = [x if p.ndim == 1 else x.view(p.shape) for x, p in zip(flat, parts, strict=True)]
        torch._foreach_copy_(parts, shaped)


def divide(params: Callable[[], list[Tensor]], most: int) -> list[ParameterSegment]:
    """Segments that cover the parameters in order. Only a lone row may exceed ``most`` entries."""
    segments = []
    start = 0
    for pieces in _group_pieces([p.shape for p in params()], most):
        segment = ParameterSegment(params, start, pieces)
        segments.append(segment)
        start = segment.span.stop
    return segments


def _group_pieces(shapes: list[torch.Size], most: int) -> list[list[Piece]]:
    """The pieces of each segment."""
    groups: list[list[Piece]] = [[]]
    room = most  # the entries that the last group can still take
    for index, shape in enumerate(shapes):
        size = shape.numel()
        if size > most:
            rows = max(most * shape[0] // size, 1)
            groups += [[Piece(index, slice(row, row + rows))] for row in range(0, shape[0], rows)]
            groups.append([])
            room = most
        elif size > room:
            groups.append([Piece(index)])
            room = most - size
        else:
            groups[-1].append(Piece(index))
            room -= size
    return [pieces for pieces in groups if pieces]
