"""The trainable parameters, seen as one flat vector x.

x holds the parameters' entries in the order of the groups. If the parameters are sharded, it holds
only this rank's shards. x shares no memory with them, so values are copied in both directions.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.sharding import is_dtensor, local, sharded_as
from .segments import ParameterSegment, divide


def check_parameters(params: Sequence[Tensor]) -> None:
    """Raise unless all are dense, real, at least float32, and of one dtype on one device."""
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
    for attribute in ("dtype", "device"):
        found = {str(getattr(p, attribute)) for p in params}
        if len(found) > 1:
            raise ValueError(
                f"one line search serves all parameters, so they must share a {attribute}; "
                f"got {' and '.join(sorted(found))}"
            )


class Layout:
    """Copies values and gradients between the parameters and flat vectors."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        if not params:
            raise ValueError("UFGM has nothing to optimise: no parameter requires a gradient")
        check_parameters(params)
        self.params = list(params)
        self.sharded = is_dtensor(params[0])
        self.shapes = [p.shape for p in self.own()]  # of this rank's shards
        self.sizes = [shape.numel() for shape in self.shapes]
        self._versions: list[int] = []  # the parameters' counts of in-place changes, at ``mark``

    def own(self) -> list[Tensor]:
        """This rank's shards of the parameters, or the parameters if they are not sharded."""
        return [local(p) for p in self.params] if self.sharded else self.params

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of the last dimension of x, one for each parameter and in its shape."""
        if self.shapes == [x.shape]:
            return [x]
        parts = x.split_with_sizes(self.sizes, -1)
        batch_shape = x.shape[:-1]
        return [
            part if len(shape) == 1 else part.view(batch_shape + shape)
            for part, shape in zip(parts, self.shapes, strict=True)
        ]

    def segments(self, most: int) -> list[ParameterSegment]:
        """The flat vector in segments of up to ``most`` entries, as far as whole rows allow."""
        return divide(self.own, most)

    def read(self) -> Tensor:
        """A flat copy of the parameters."""
        return torch.cat([p.detach().reshape(-1) for p in self.own()])

    def write(self, x: Tensor) -> None:
        """Copy x into the parameters."""
        torch._foreach_copy_(self.own(), self.split(x))

    def mark(self) -> None:
        """Note the parameters' counts of in-place changes, for ``touched``."""
        self._versions = [p._version for p in self.params]

    def touched(self) -> bool:
        """Whether an in-place operation has run on a parameter since ``mark``."""
        return self._versions != [p._version for p in self.params]

    def gradients(self) -> list[Tensor]:
        """This rank's gradients, dense. An unused parameter gets zeros that take no memory."""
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
        """A flat copy of the gradients."""
        parts = [grad if grad.ndim == 1 else grad.reshape(-1) for grad in self.gradients()]
        return torch.cat(parts)

    def write_gradient(self, gradient: Tensor) -> None:
        """Replace the parameters' gradients by views of this one. Those that are None stay so."""
        for p, part in zip(self.params, self.split(gradient), strict=True):
            if p.grad is not None:
                p.grad = sharded_as(p, part) if self.sharded else part
