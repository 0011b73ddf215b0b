"""Converts between DTensors, which FSDP2 shards over several processes, and their local parts.

Every function also accepts an ordinary tensor, which is its own local part.
"""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor


def is_dtensor(tensor: Any) -> bool:
    """Whether this is a DTensor."""
    # The module is slow to import and seldom needed. If nobody has imported it, no DTensor exists.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor."""
    return tensor.to_local() if is_dtensor(tensor) else tensor


def sharded_as(parameter: Any, part: Tensor) -> Tensor:
    """The tensor that is sharded like ``parameter``, and whose local part is ``part``.

    ``part`` has the shape of the parameter's local part, and may have further dimensions after it.
    """
    if not is_dtensor(parameter):
        return part
    from torch.distributed.tensor import DTensor

    # Shards may be uneven, so the whole tensor's shape and strides cannot be inferred from one.
    shape = parameter.shape + part.shape[parameter.ndim :]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(
        part, parameter.device_mesh, parameter.placements, shape=shape, stride=stride
    )
