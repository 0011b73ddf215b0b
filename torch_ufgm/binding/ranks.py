"""Reading numbers off the device, so that every process of a job sees the same ones."""

from __future__ import annotations

import gc
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..tensors.arrays import on_device
from ..tensors.precision import widest
from ..tensors.sharding import is_dtensor

IMMORTAL = 1000  # some versions of Python start with up to this many objects frozen


@dataclass
class Ranks:
    """The processes that share one problem: ``shards`` parts of x, each held ``replicas`` times."""

    groups: tuple[Any, ...] = ()
    replicas: int = 1
    shards: int = 1
    shard: int = 0
    modules: tuple[Any, ...] = ()  # the FSDP2 modules that gather the shards
    unsure: bool = False  # no wrapper was found, but the closure may yet show one

    @classmethod
    def of(cls, params: Sequence[Any], process_group: Any) -> Ranks:
        if any(map(is_dtensor, params)):
            return cls._of_dtensors(params)
        automatic = isinstance(process_group, str)
        ranks = cls(unsure=automatic and dist.is_available() and dist.is_initialized())
        if automatic:
            process_group = _wrapper_group(params) if ranks.unsure else None
        if process_group is not None:
            ranks._join(process_group)
        return ranks

    def _join(self, group: Any) -> None:
        self.groups, self.replicas, self.unsure = (group,), dist.get_world_size(group), False

    def traffic(self) -> dict[Any, int]:
        """How many collectives each process group has run, while that can still matter."""
        if not self.unsure:
            return {}
        world: Any = dist.distributed_c10d._world
        names = sorted(world.pg_names, key=world.pg_names.__getitem__)
        counts = {}
        for group in names:
            with suppress(RuntimeError):  # a backend that keeps no count
                counts[group] = group._get_sequence_number_for_group()
        return counts

    def infer(self, before: dict[Any, int], gradient: Tensor) -> None:
        """Join the group over which the first call averaged its gradient, if there is one.

        All members of a group that the closure used are in this call, so they can be asked.
        """
        used = [group for group, count in self.traffic().items() if count != before.get(group, 0)]
        for group in sorted(used, key=dist.get_world_size, reverse=True):
            trial = Ranks()
            trial._join(group)
            if self.unsure and trial._alike(gradient):
                self._join(group)
        self.unsure = False

    @classmethod
    def _of_dtensors(cls, params: Sequence[Any]) -> Ranks:
        layouts = {
            (p.device_mesh, tuple(not place.is_replicate() for place in p.placements))
            if is_dtensor(p)
            else None
            for p in params
        }
        if len(layouts) > 1:
            raise ValueError(
                "UFGM needs all parameters sharded over the same mesh dimensions, or none: "
                "apply fully_shard to the root module, and build the optimizer afterwards"
            )
        mesh, shards, shard = params[0].device_mesh, 1, 0
        for dim, placement in enumerate(params[0].placements):
            if not placement.is_replicate():
                shards *= mesh.size(dim)
                shard = shard * mesh.size(dim) + mesh.get_local_rank(dim)
        groups, replicas = tuple(mesh.get_all_groups()), mesh.size() // shards
        return cls(groups, replicas, shards, shard, _sharding_modules(params))

    @property
    def rank(self) -> int | None:
        return dist.get_rank() if self.groups else None

    def drop_gathered(self) -> None:
        """After a forward pass with no backward, FSDP2 would go on using the old weights."""
        for module in self.modules:
            module.reshard()

    def read(self, *tensors: Tensor) -> np.ndarray:
        """One float64 array: summed over shards, averaged over replicas, in one host wait."""
        flat = [t if t.ndim == 1 else t.reshape(-1) for t in tensors]
        joined = torch.cat(flat) if flat[1:] else flat[0]
        joined = self.agree(joined.to(widest(joined))) if self.groups else joined
        return (joined if joined.is_cpu else joined.cpu()).numpy().astype(np.float64, copy=False)

    def agree(self, tensor: Tensor) -> Tensor:
        """The same, left on the device."""
        if self.groups:
            tensor = tensor / self.replicas
            for group in self.groups:
                dist.all_reduce(tensor, group=group)
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over all ranks, in the form that ``read`` gives back unchanged."""
        for group in self.groups:
            dist.all_reduce(tensor, dist.ReduceOp.MAX, group=group)
        return tensor / self.shards if self.shards > 1 else tensor

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over shards, of what replicas hold alike."""
        return self.agree(tensor) if self.shards > 1 else tensor

    def gather(self, columns: Tensor) -> tuple[np.ndarray, slice]:
        """The shards' matrices, side by side; and where this shard's columns are."""
        ours = slice(None)
        if self.shards > 1:
            widths = columns.new_zeros(self.shards)
            widths[self.shard] = columns.shape[1]
            counts = self.read(widths).round().astype(int)
            padding = int(counts[: self.shard].sum()), int(counts[self.shard + 1 :].sum())
            ours = slice(padding[0], padding[0] + columns.shape[1])
            columns = torch.nn.functional.pad(columns, padding)
        return self.read(columns).reshape(len(columns), -1), ours

    def _alike(self, *vectors: Tensor) -> bool:
        sizes = torch.stack([x.norm() for x in vectors]).to(widest(vectors[0]))
        means = self.read(sizes)
        spreads = self.read((sizes - on_device(means, sizes)).abs())
        return not (spreads > math.sqrt(torch.finfo(vectors[0].dtype).eps) * means).any()

    def check_replicated(self, x: Tensor, gradient: Tensor) -> None:
        if self.replicas > 1 and self.shards == 1 and not self._alike(x, gradient):
            raise RuntimeError(
                "the parameters or their gradients differ between ranks. Every parameter must be "
                "inside the DistributedDataParallel model, and the closure must call that model "
                "and loss.backward(): autograd.grad and no_sync skip the averaging. For one "
                "independent optimizer per rank, pass process_group=None."
            )


def _live(*kinds: type) -> list[Any]:
    """The live objects of these classes.

    Parameters carry no mark of the model that wraps them, and asking the other ranks would hang a
    job whose optimizers are independent. So wrappers are looked for here, once.
    """
    frozen = gc.get_freeze_count() > IMMORTAL
    if frozen:  # gc.freeze() hides objects from the search
        gc.unfreeze()
    gc.collect()
    found = [each for each in gc.get_objects() if issubclass(type(each), kinds)]
    if frozen:
        gc.freeze()
    return found


def _holding(models: Sequence[Any], params: Sequence[Tensor]) -> list[Any]:
    ours = set(map(id, params))
    return [model for model in models if ours.intersection(map(id, model.parameters()))]


def _wrapper_group(params: Sequence[Tensor]) -> Any:
    """The process group of the DDP model that holds these parameters, if there is one."""
    from torch.distributed.fsdp import FullyShardedDataParallel

    for model in _holding(_live(DistributedDataParallel, FullyShardedDataParallel), params):
        if isinstance(model, FullyShardedDataParallel):
            raise ValueError("UFGM does not support FullyShardedDataParallel: use fully_shard")
        return model.process_group
    return None


def _sharding_modules(params: Sequence[Tensor]) -> tuple[Any, ...]:
    from torch.distributed.fsdp import FSDPModule

    for module in (modules := _live(FSDPModule)):
        module.reshard()  # a gathered module does not show its sharded parameters
    return tuple(_holding(modules, params))
