"""Finds the DDP or FSDP modules that hold the optimizer's parameters.

Parameters carry no mark of the model that wraps them, and asking the other ranks would hang a job
whose optimizers are independent. So wrappers are looked for among the live Python objects, once for
each session.
"""

from __future__ import annotations

import gc
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

# Some versions of Python start with up to this many frozen objects. More than that shows that the
# program has called gc.freeze(). Raising it overlooks that call in more programs.
FROZEN_AT_STARTUP = 1000


def ddp_process_group(params: Sequence[Tensor]) -> Any:
    """The process group of the DDP model that holds these parameters, or None."""
    from torch.distributed.fsdp import FullyShardedDataParallel

    wrappers = _holders(_live_instances(DistributedDataParallel, FullyShardedDataParallel), params)
    if not wrappers:
        return None
    if isinstance(wrappers[0], FullyShardedDataParallel):
        raise ValueError("UFGM does not support FullyShardedDataParallel: use fully_shard")
    return wrappers[0].process_group


def fsdp_modules(params: Sequence[Tensor]) -> tuple[Any, ...]:
    """The modules under ``fully_shard`` that hold these parameters."""
    from torch.distributed.fsdp import FSDPModule

    modules = _live_instances(FSDPModule)
    for module in modules:
        module.reshard()  # a gathered module does not show its sharded parameters
    return tuple(_holders(modules, params))


def _live_instances(*classes: type) -> list[Any]:
    """The reachable objects of these classes."""
    is_frozen = gc.get_freeze_count() > FROZEN_AT_STARTUP
    if is_frozen:  # gc.freeze() hides objects from the search
        gc.unfreeze()
    gc.collect()
    found = [each for each in gc.get_objects() if issubclass(type(each), classes)]
    if is_frozen:
        gc.freeze()
    return found


def _holders(models: Sequence[Any], params: Sequence[Tensor]) -> list[Any]:
    """The models that hold at least one of the parameters."""
    ids = set(map(id, params))
    return [model for model in models if ids.intersection(map(id, model.parameters()))]
