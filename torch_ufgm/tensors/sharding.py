"""Tensors that may be sharded over several processes, as FSDP2's DTensors are."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor


def is_dtensor(tensor: Any) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and seldom needed
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor."""
    return tensor.to_local() if is_dtensor(tensor) else tensor


def sharded_as(p: Any, part: Tensor) -> Tensor:
    """``part``, sharded as the parameter is. It may have further dimensions."""
    if not is_dtensor(p):
        return part
    from torch.distributed.tensor import DTensor

    shape = p.shape + part.shape[p.ndim :]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(part, p.device_mesh, p.placements, shape=shape, stride=stride)
