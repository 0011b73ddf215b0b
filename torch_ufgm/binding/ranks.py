"""Reads numbers off the device, so that every process of a job sees the same ones.

x is divided into ``shards`` parts, as under FSDP2, and ``replicas`` processes hold each part, as
under DDP. A quantity such as ⟨g, x⟩ is the sum over shards of the mean over replicas, which is

    (the sum over all ranks) / replicas.

Every decision rests on such numbers, so all ranks take the same branches. A single process has one
shard and one replica, and does not communicate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..tensors.arrays import on_device
from ..tensors.precision import widest
from ..tensors.sharding import is_dtensor
from .wrappers import ddp_process_group, fsdp_modules


def _sharding_of(p: Any) -> Any:
    """A parameter's mesh, and which of its dimensions shard it. None for a plain tensor."""
    if not is_dtensor(p):
        return None
    return p.device_mesh, tuple(not placement.is_replicate() for placement in p.placements)


@dataclass
class Ranks:
    """The processes that share one problem."""

    groups: tuple[Any, ...] = ()  # reducing over each of these in turn reaches all the processes
    replicas: int = 1
    shards: int = 1
    shard: int = 0  # the index of this process's shard
    modules: tuple[Any, ...] = ()  # the FSDP2 modules that gather the shards
    # No DDP model was found, but the first closure call may yet use a process group.
    group_is_unknown: bool = False

    @classmethod
    def of(cls, params: Sequence[Any], process_group: Any) -> Ranks:
        """The ranks for these parameters. ``process_group`` is a group, ``"auto"`` or None."""
        if any(map(is_dtensor, params)):
            return cls._of_dtensors(params)
        if process_group is None:
            return cls()
        if not isinstance(process_group, str):
            return cls._of_replicas(process_group)
        if not (dist.is_available() and dist.is_initialized()):
            return cls()
        group = ddp_process_group(params)
        return cls(group_is_unknown=True) if group is None else cls._of_replicas(group)

    @classmethod
    def _of_replicas(cls, group: Any) -> Ranks:
        return cls(groups=(group,), replicas=dist.get_world_size(group))

    @classmethod
    def _of_dtensors(cls, params: Sequence[Any]) -> Ranks:
        """The ranks of the parameters' device mesh. Each of its dimensions shards or replicates."""
        if len({_sharding_of(p) for p in params}) > 1:
            raise ValueError(
                "UFGM needs all parameters sharded over the same mesh dimensions, or none: "
                "apply fully_shard to the root module, and build the optimizer afterwards"
            )
        mesh = params[0].device_mesh
        shards = 1
        shard = 0
        for dim, placement in enumerate(params[0].placements):
            if not placement.is_replicate():
                shards *= mesh.size(dim)
                shard = shard * mesh.size(dim) + mesh.get_local_rank(dim)
        return cls(
            groups=tuple(mesh.get_all_groups()),
            replicas=mesh.size() // shards,
            shards=shards,
            shard=shard,
            modules=fsdp_modules(params),
        )

    @property
    def rank(self) -> int | None:
        """This process's global rank, or None if it shares the problem with no other."""
        return dist.get_rank() if self.groups else None

    def collective_counts(self) -> dict[Any, int]:
        """How many collectives each process group has run; empty unless ``group_is_unknown``."""
        if not self.group_is_unknown:
            return {}
        world: Any = dist.distributed_c10d._world
        groups_by_name = sorted(world.pg_names, key=world.pg_names.__getitem__)
        counts = {}
        for group in groups_by_name:
            with suppress(RuntimeError):  # a backend that keeps no count
                counts[group] = group._get_sequence_number_for_group()
        return counts

    def infer_group(self, before: dict[Any, int], gradient: Tensor) -> None:
        """Join the largest group over which a closure call averaged its gradient, if there is one.

        ``before`` holds the ``collective_counts`` before that call. All members of a group that the
        closure has used are in this same step, so asking them cannot hang.
        """
        after = self.collective_counts()
        used = [group for group, count in after.items() if count != before.get(group, 0)]
        for group in sorted(used, key=dist.get_world_size, reverse=True):
            candidate = Ranks._of_replicas(group)
            if candidate._have_equal_norms(gradient):
                self.groups = candidate.groups
                self.replicas = candidate.replicas
                break
        self.group_is_unknown = False

    def drop_gathered(self) -> None:
        """Have FSDP2 gather the weights anew. After a forward pass alone it keeps the old ones."""
        for module in self.modules:
            module.reshard()

    def read(self, *tensors: Tensor) -> np.ndarray:
        """The tensors' entries as one float64 array, summed over shards and averaged over replicas.

        This waits for the device once.
        """
        flat = [t if t.ndim == 1 else t.reshape(-1) for t in tensors]
        entries = torch.cat(flat) if len(flat) > 1 else flat[0]
        if self.groups:
            entries = self.agree(entries.to(widest(entries)))
        if not entries.is_cpu:
            entries = entries.cpu()
        return entries.numpy().astype(np.float64, copy=False)

    def agree(self, tensor: Tensor) -> Tensor:
        """The tensor summed over shards and averaged over replicas, left on the device."""
        if self.groups:
            tensor = tensor / self.replicas
            for group in self.groups:
                dist.all_reduce(tensor, group=group)
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over all ranks, divided by ``shards`` so that ``read`` gives the maximum."""
        for group in self.groups:
            dist.all_reduce(tensor, dist.ReduceOp.MAX, group=group)
        return tensor / self.shards if self.shards > 1 else tensor

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over shards of a tensor that is equal on all replicas, left on the device."""
        return self.agree(tensor) if self.shards > 1 else tensor

    def gather(self, columns: Tensor) -> tuple[np.ndarray, slice]:
        """The shards' matrices side by side, and the slice of columns that came from this shard."""
        ours = slice(None)
        if self.shards > 1:
            own_width = columns.new_zeros(self.shards)
            own_width[self.shard] = columns.shape[1]
            widths = self.read(own_width).round().astype(int)
            left = int(widths[: self.shard].sum())
            right = int(widths[self.shard + 1 :].sum())
            ours = slice(left, left + columns.shape[1])
            columns = torch.nn.functional.pad(columns, (left, right))
        return self.read(columns).reshape(len(columns), -1), ours

    def check_replicated(self, x: Tensor, gradient: Tensor) -> None:
        """Raise RuntimeError if replicas of unsharded parameters differ in x or in the gradient."""
        if self.replicas > 1 and self.shards == 1 and not self._have_equal_norms(x, gradient):
            raise RuntimeError(
                "the parameters or their gradients differ between ranks. Every parameter must be "
                "inside the DistributedDataParallel model, and the closure must call that model "
                "and loss.backward(): autograd.grad and no_sync skip the averaging. For one "
                "independent optimizer per rank, pass process_group=None."
            )

    def _have_equal_norms(self, *vectors: Tensor) -> bool:
        """Whether each vector's norm is the same on all ranks, to half of its digits."""
        norms = torch.stack([x.norm() for x in vectors]).to(widest(vectors[0]))
        means = self.read(norms)
        deviations = self.read((norms - on_device(means, norms)).abs())
        tolerance = math.sqrt(torch.finfo(vectors[0].dtype).eps)
        return not (deviations > tolerance * means).any()
