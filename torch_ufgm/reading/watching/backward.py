"""Tells the backward passes that count from those that a closure runs only to log a gradient.

A pass counts if its gradient is still in the parameters when the next one begins.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .calls import TorchCall

# The functions that start a backward pass into the ``grad`` attributes.
BACKWARD = (Tensor.backward, torch.autograd.backward)


class _Left(NamedTuple):
    """A gradient as a backward pass left it."""

    parameter: Tensor
    gradient: Tensor
    version: int


class BackwardPasses:
    """The backward passes of one closure call."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._has_run = False
        self._left: _Left | None = None  # one of the gradients after the last pass

    def run(self, call: TorchCall) -> Any:
        """Run a call to one of ``BACKWARD``."""
        result = call.run()
        self._has_run = True
        left = (_Left(p, p.grad, p.grad._version) for p in self.parameters if p.grad is not None)
        self._left = next(left, None)
        return result

    def were_cleared(self) -> bool:
        """Whether there were earlier passes, and the parameters hold nothing of them."""
        if not self._has_run:
            return False
        left = self._left
        # An untouched gradient counts even if it is zero, as that of an L1 term may be.
        if left and left.parameter.grad is left.gradient and left.gradient._version == left.version:
            return False
        return not any(p.grad is not None and p.grad.to_dense().any() for p in self.parameters)
