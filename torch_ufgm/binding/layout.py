"""The trainable parameters, seen as one flat vector."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .ranks import is_dtensor, local, sharded_as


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


class Layout:
    def __init__(self, params: Sequence[Tensor]) -> None:
        if not params:
            raise ValueError("UFGM has nothing to optimise: no parameter requires a gradient")
        check_parameters(params)
        self.params = list(params)
        self.sharded = is_dtensor(params[0])
        self.shapes = [p.shape for p in self._own()]
        self.sizes = [shape.numel() for shape in self.shapes]
        self._versions: list[int] = []

    def _own(self) -> list[Tensor]:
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

    def read(self) -> Tensor:
        return torch.cat([p.detach().reshape(-1) for p in self._own()])

    def write(self, x: Tensor) -> None:
        torch._foreach_copy_(self._own(), self.split(x))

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

    def holds(self, x: Tensor) -> bool:
        return all(map(torch.equal, self._own(), self.split(x)))

    def gradient(self, like: Tensor) -> Tensor:
        parts = []
        for p, size in zip(self.params, self.sizes, strict=True):
            grad = p.grad
            if grad is None:
                grad = like.new_zeros(size)
            elif self.sharded:
                grad = local(grad.redistribute(placements=p.placements))  # type: ignore[attr-defined]
            elif grad.is_sparse:
                grad = grad.to_dense()
            parts.append(grad if grad.ndim == 1 else grad.reshape(-1))
        return torch.cat(parts)
