"""Finds out whether a closure relies on gradients that were accumulated before ``step``.

A line search clears the gradients before every closure call. That loses nothing if the closure
would have cleared them itself, by ``zero_grad``. To see whether it would, one cleared gradient is
replaced by a tensor of zeros. If the closure's backward pass adds to that very tensor, and nothing
else writes to it, then the closure would also have added to the user's gradient.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors.sharding import local

# A gradient counts as a multiple of another if it differs from one by at most this share of its
# norm. Raising it suppresses more warnings about dropped gradients, true ones included.
PARALLEL_TOLERANCE = 1e-4


class Tracer:
    """Calls ``warn`` if one closure call shows that the parameter's gradient was needed."""

    def __init__(self, parameter: Tensor, warn: Callable[[], None]) -> None:
        self._parameter = parameter
        self._warn = warn
        self._dropped = local(parameter.grad).flatten()  # the user's gradient
        self._placeholder: Tensor | None = None  # the zeros that stand in for it during the call
        self._version = 0  # the placeholder's count of in-place changes before the call

    def before_call(self) -> None:
        """Put zeros in the place of the parameter's gradient."""
        self._placeholder = torch.zeros_like(self._parameter)
        self._version = self._placeholder._version
        self._parameter.grad = self._placeholder

    def after_call(self) -> None:
        """Warn if the closure added to the zeros, and the user's gradient was another."""
        placeholder = self._placeholder
        assert placeholder is not None
        was_kept = self._parameter.grad is placeholder
        was_written_once = placeholder._version == self._version + 1
        if was_kept and was_written_once and not self._dropped_is_multiple_of(placeholder):
            self._warn()

    def _dropped_is_multiple_of(self, gradient: Tensor) -> bool:
        """Whether the user's gradient was the closure's own, as from calls made to see the loss."""
        own = local(gradient).flatten()
        dropped = self._dropped
        # Any number is a multiple of any other, so a single entry has to be equal.
        factor = dropped.dot(own) / own.dot(own) if len(own) > 1 else 1.0
        return bool((dropped - factor * own).norm() <= PARALLEL_TOLERANCE * dropped.norm())
