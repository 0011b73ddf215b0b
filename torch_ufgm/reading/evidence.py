"""A few numbers from a loss's graph that must be the same at every point, if its reading is right.

The rules take each constant in the graph to be constant, and some unknown operations to be affine.
Neither shows in one call. So each call that is tested leaves checksums, to be compared with others.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors.pseudorandom import scattered
from .explanations import name_of
from .graph import Edge, Node, saved
from .notes import note_on, value_of
from .rules.curvature import Curvatures

# The names under which a linear node saves its constant factors and masks.
SAVED_CONSTANTS = ("self", "other", "tensor", "vec", "mat", "mat1", "mat2", "mask", "condition")
# The names under which a linear node saves the indices of the entries that it reads or writes.
SAVED_INDICES = ("index", "indices")

# The roundings within which a constant's checksum, or an affine map's slope, must repeat. Raising
# it accepts sums whose order changes more from call to call, and operations that are nearly affine.
REPEATS = 256

# An affine map's intercept must repeat to this power of the machine epsilon, as a share of its
# terms. Raising it refuses ill-conditioned maps, such as a linear solve.
INTERCEPT_POWER = 2 / 3


class NodeSummary(NamedTuple):
    """One node's operation, and what it took as constant."""

    name: str
    checksums: list[float]

    def same_as(self, other: NodeSummary, eps: float) -> bool:
        if len(self.checksums) != len(other.checksums):
            return False
        pairs = zip(self.checksums, other.checksums, strict=True)
        return all(
            math.isclose(a, b, rel_tol=REPEATS * eps) or (math.isnan(a) and math.isnan(b))
            for a, b in pairs
        )


class AffineSample(NamedTuple):
    """A fixed random combination of tensors that are assumed affine: ``⟨slope, x⟩ + intercept``."""

    slope: Tensor
    intercept: float
    size: float  # of the terms that the intercept was computed from

    def plus(self, other: AffineSample) -> AffineSample:
        return AffineSample(
            self.slope + other.slope, self.intercept + other.intercept, self.size + other.size
        )

    def same_as(self, other: AffineSample, eps: float) -> bool:
        change = (self.slope - other.slope).abs().max()
        same_slope = bool(change <= REPEATS * eps * self.slope.abs().max())
        tolerance = eps**INTERCEPT_POWER * (self.size + other.size)
        return same_slope and abs(self.intercept - other.intercept) <= tolerance


def summaries(curvatures: Curvatures) -> list[NodeSummary]:
    """One for each node, in the graph's order."""
    found = []
    for node in curvatures.graph.order:
        constants = list(note_on(node).constants)
        if node in curvatures.linear:  # the mode does not see into scripted code or other threads
            constants += _saved_constants(node)
        found.append(NodeSummary(name_of(node), [_checksum(each) for each in constants]))
    return found


def _saved_constants(node: Node) -> Iterator[Tensor]:
    for name in (*SAVED_CONSTANTS, *SAVED_INDICES):
        value = saved(node, name)
        for each in value if isinstance(value, tuple | list) else [value]:
            if isinstance(each, Tensor) and not each.requires_grad:
                yield each


def _checksum(constant: Any) -> float:
    """A sum with random weights, so that it also changes if entries trade places."""
    if isinstance(constant, np.ndarray):
        constant = torch.tensor(constant)
    if not isinstance(constant, Tensor):
        return float(constant)
    if constant.is_cpu and not constant.ndim and not constant.is_complex():
        with torch._C._DisableTorchDispatch():  # a dispatch mode cannot take a wrapped number
            return float(constant)
    values = _as_real_entries(constant)
    # Weights by row and by column take no copy of a large matrix.
    by_row = values @ scattered(values.new_empty(values.shape[-1]), seed=0)
    return float((by_row * scattered(by_row, seed=1)).sum()) + values.numel()


def _as_real_entries(tensor: Tensor) -> Tensor:
    if tensor.is_sparse:
        tensor = tensor._values()
    elif tensor.layout is not torch.strided:
        tensor = tensor.values()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    is_wide = tensor.dtype in (torch.float32, torch.float64)
    return torch.atleast_1d(tensor if is_wide else tensor.float())


def affine_sample(curvatures: Curvatures) -> AffineSample | None:
    """The sample for the operations that were assumed affine. None if one of them has no value."""
    graph = curvatures.graph
    values = dict(_values_resting_on_assumptions(curvatures))
    covered = graph.upstream(edge.node for edge in values)
    if not covered.issuperset(curvatures.assumed_affine):
        return None
    weights = {}
    total = size = 0.0
    for seed, (edge, value) in enumerate(values.items()):
        entries = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
        random = scattered(entries, seed)
        weights[edge] = torch.view_as_complex(random) if value.is_complex() else random
        total += float((random * entries).sum())
        size += float((random * entries).abs().sum())
    slope = graph.parameters.flat(graph.transposed(weights))
    terms = slope * graph.parameters.values()
    return AffineSample(slope, total - float(terms.sum()), size + float(terms.abs().sum()))


def _values_resting_on_assumptions(curvatures: Curvatures) -> Iterator[tuple[Edge, Tensor]]:
    """The first dense tensors with a known value after each operation that is assumed affine."""
    graph = curvatures.graph
    waiting = set(curvatures.assumed_affine)  # no value has been seen since the assumption
    for node in graph.order:
        follows = any(edge.node in waiting for edge in graph.operands(node))
        if not (curvatures.forms[node].affine and (follows or node in waiting)):
            continue
        waiting.add(node)
        for output in range(len(graph.outputs(node))):
            value = value_of(Edge(node, output))
            if value is not None and value.layout is torch.strided and not value.is_nested:
                waiting.discard(node)
                yield Edge(node, output), value
