"""How the stochastic step works through a large model: a segment of the parameters at a time.

A segment is a stretch of the flat vector. Its temporaries are as small as it is, so they stay in
the processor's cache, and only the step's own state is ever as large as the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..composite import Composite


class ParameterRange(Protocol):
    """The parameters' entries in one segment."""

    span: slice  # of the flat vector

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return its part of the parameters or of their gradients, flat. It may be a view."""

    def write(self, values: Tensor) -> None:
        """Copy the values into its part of the parameters."""


class SegmentedParameters(Protocol):
    """The user's parameters, as far as this rank holds them."""

    def segments(self, most: int) -> Sequence[ParameterRange]:
        """Split the parameters into segments of about ``most`` entries each."""

    def own(self) -> list[Tensor]:
        """Return the parameters."""

    def gradients(self) -> list[Tensor]:
        """Return their gradients."""


class SegmentViews(NamedTuple):
    """One segment's part of the parameters and of the stochastic step's vectors."""

    parameters: ParameterRange
    origin: Tensor  # where the stochastic steps started
    y: Tensor  # the average of the v's, which is the result
    v: Tensor  # the point that takes the prox steps
    squares: Tensor  # the weighted sum of the squared gradients
    work: Tensor  # scratch space, which all segments share
    spare: Tensor  # a second scratch space
    ridge: float | Tensor  # the curvature of Ψ, if Ψ consists of ridges


def ridge_within(space: Composite, span: slice, like: Tensor) -> float | Tensor:
    """Return the ridges' curvature in the span: a number, or a vector if it has several blocks."""
    blocks = [b for b in space.blocks if b.start < span.stop and b.span.stop > span.start]
    if not blocks:
        return 0.0
    if len(blocks) == 1:
        return blocks[0].curvature or 0.0
    ridge = torch.empty_like(like)
    for block in blocks:  # they are in order, so each overwrites the tail of the one before
        ridge[max(block.start - span.start, 0) :] = block.curvature or 0.0
    return ridge
