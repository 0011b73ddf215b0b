"""The trainable parameters, seen as one flat vector."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.sharding import is_dtensor, local, sharded_as

MARK = "_ufgm_version"


def mark_gradients(params: Sequence[Tensor]) -> None:
    """Remember the gradients that a step leaves behind, which are no user's."""
    for p in params:
        if (grad := p.grad) is not None:
            setattr(grad, MARK, grad._version)


def has_one_pass_since_mark(grad: Tensor) -> bool:
    """Whether a step left this gradient, and exactly one in-place operation has run on it since."""
    return getattr(grad, MARK, None) == grad._version - 1


def check_parameters(params: Sequence[Tensor]) -> None:
    for p in params:
        if p.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"UFGM cannot optimise {p.dtype} parameters: its line search compares losses "
                "that half precision cannot tell apart. Use float32 or float64."
            )
        if p.is_complex():
            raise TypeError(
                "UFGM cannot optimise complex parameters: keep a real parameter with a last "
                "dimension of 2, and call torch.view_as_complex on it in the closure"
            )
        if p.layout is not torch.strided:
            raise TypeError(f"UFGM needs dense parameters, got {p.layout}")
    for what in ("dtype", "device"):
        if len(kinds := {str(getattr(p, what)) for p in params}) > 1:
            raise ValueError(
                f"one line search serves all parameters, so they must share a {what}; "
                f"got {' and '.join(sorted(kinds))}"
            )


class Segment:
    """Whole parameters, or some rows of one, that lie side by side in the flat vector."""

    def __init__(self, layout: Layout, start: int, pieces: list[tuple[int, slice | None]]) -> None:
        self.layout, self.pieces = layout, pieces
        self.sizes = [part.numel() for part in self._parts(layout.own())]
        self.span = slice(start, start + sum(self.sizes))

    def _parts(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensors[k] if rows is None else tensors[k][rows] for k, rows in self.pieces]

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        parts = [part if part.ndim == 1 else part.reshape(-1) for part in self._parts(tensors)]
        return torch.cat(parts) if parts[1:] else parts[0]

    def write(self, values: Tensor) -> None:
        parts = self._parts(self.layout.own())
        pieces = values.split_with_sizes(self.sizes) if parts[1:] else [values]
        shaped = [x if p.ndim == 1 else x.view(p.shape) for x, p in zip(pieces, parts, strict=True)]
        torch._foreach_copy_(parts, shaped)


class Layout:
    def __init__(self, params: Sequence[Tensor]) -> None:
        if not params:
            raise ValueError("UFGM has nothing to optimise: no parameter requires a gradient")
        check_parameters(params)
        self.params = list(params)
        self.sharded = is_dtensor(params[0])
        self.shapes = [p.shape for p in self.own()]
        self.sizes = [shape.numel() for shape in self.shapes]
        self._versions: list[int] = []

    def own(self) -> list[Tensor]:
        return [local(p) for p in self.params] if self.sharded else self.params

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of the last dimension of x, one for each parameter and in its shape."""
        if self.shapes == [x.shape]:
            return [x]
        parts, lead = x.split_with_sizes(self.sizes, -1), x.shape[:-1]
        return [
            part if len(shape) == 1 else part.view(lead + shape)
            for part, shape in zip(parts, self.shapes, strict=True)
        ]

    def segments(self, most: int) -> list[Segment]:
        """Of about ``most`` entries each, as far as the parameters' rows allow."""
        groups: list[list[tuple[int, slice | None]]] = [[]]
        room = most
        for k, (shape, size) in enumerate(zip(self.shapes, self.sizes, strict=True)):
            if size > most:
                rows = max(most * shape[0] // size, 1)
                groups += [[(k, slice(row, row + rows))] for row in range(0, shape[0], rows)]
            if size > room:
                groups.append([])
                room = most
            if size <= most:
                groups[-1].append((k, None))
                room -= size
        segments: list[Segment] = []
        for pieces in filter(None, groups):
            segments.append(Segment(self, segments[-1].span.stop if segments else 0, pieces))
        return segments

    def read(self) -> Tensor:
        return torch.cat([p.detach().reshape(-1) for p in self.own()])

    def write(self, x: Tensor) -> None:
        torch._foreach_copy_(self.own(), self.split(x))

    def write_gradient(self, gradient: Tensor) -> None:
        """Replace the last call's gradients by views of this one, where there were any."""
        for p, part in zip(self.params, self.split(gradient), strict=True):
            if p.grad is not None:
                p.grad = sharded_as(p, part) if self.sharded else part

    def mark(self) -> None:
        self._versions = [p._version for p in self.params]

    def touched(self) -> bool:
        """Whether an in-place operation has run on a parameter since ``mark``."""
        return self._versions != [p._version for p in self.params]

    def users_gradients(self) -> list[Tensor]:
        """Those that have been computed or added to since a step left them."""
        grads = (p.grad for p in self.params)
        return [g for g in grads if g is not None and getattr(g, MARK, -1) != g._version]

    def gradients(self) -> list[Tensor]:
        """This rank's, dense. An unused parameter's takes no memory."""
        parts = []
        for p, shape in zip(self.params, self.shapes, strict=True):
            grad = p.grad
            if grad is None:
                grad = local(p).new_zeros(()).expand(shape)
            elif self.sharded:
                grad = local(grad.redistribute(placements=p.placements))  # type: ignore[attr-defined]
            elif grad.is_sparse:
                grad = grad.to_dense()
            parts.append(grad)
        return parts

    def gradient(self) -> Tensor:
        return torch.cat(
            [grad if grad.ndim == 1 else grad.reshape(-1) for grad in self.gradients()]
        )
