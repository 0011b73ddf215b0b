"""The autograd graph of a loss, as far as it depends on the optimizer's parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

Node = Any  # torch.autograd.graph.Node, whose saved values differ from kind to kind


class Edge(NamedTuple):
    """One output of a node: a tensor that the closure computed."""

    node: Node
    output: int


@cache
def _kind(name: str) -> str:
    return re.sub(r"Backward\d*$", "", name)


def kind(node: Node) -> str:
    return _kind(type(node).__name__)


def saved(node: Node, *names: str) -> Any:
    """The first of these arguments that the node has kept, or None."""
    found = (getattr(node, f"_saved_{name}", None) for name in names)
    return next((value for value in found if value is not None), None)


def shape_of(edge: Edge) -> list[int]:
    return list(edge.node._input_metadata[edge.output].shape)


class Graph:
    def __init__(self, loss: Tensor, params: Sequence[Tensor]) -> None:
        self.params, self.root = params, Edge(loss.grad_fn, loss.output_nr)
        places = {id(p): place for place, p in enumerate(params)}
        self.order: list[Node] = []  # each node after all that it was computed from
        self.inputs: dict[Node, list[Edge | None]] = {}  # None stands for a constant
        self.leaves: dict[Node, frozenset[int]] = {}  # the parameters that it depends on
        stack = [(self.root.node, False)]
        while stack:  # a loop in the closure can make a graph too deep for recursion
            node, ready = stack.pop()
            if node is None or node in self.leaves:
                continue
            edges = [Edge(*pair) for pair in node.next_functions]
            if not ready:
                stack += [(node, True), *((edge.node, False) for edge in edges)]
                continue
            own = places.get(id(getattr(node, "variable", None)))
            below = (self.leaves.get(edge.node, frozenset()) for edge in edges)
            self.leaves[node] = frozenset([] if own is None else [own]).union(*below)
            if self.leaves[node]:
                self.inputs[node] = [edge if self.leaves.get(edge.node) else None for edge in edges]
                self.order.append(node)

    def operands(self, node: Node) -> list[Edge]:
        return [edge for edge in self.inputs[node] if edge]

    def pull(
        self, edge: Edge, weight: Tensor, through: Callable[[Node], bool]
    ) -> dict[Edge, Tensor]:
        """A backward pass from ``edge`` that frees nothing and runs no hook.

        It goes ``through`` some nodes, and returns the weights that arrive at the others.
        """
        arrived = {edge: weight}
        for node in reversed(self.order):
            edges = [Edge(node, index) for index in range(len(node._input_metadata))]
            if not (any(each in arrived for each in edges) and through(node)):
                continue
            weights = node(*(arrived.pop(each, None) for each in edges))
            weights = weights if isinstance(weights, tuple) else (weights,)
            for below, part in zip(self.inputs[node], weights, strict=True):
                if below and part is not None:
                    part = part.to_dense().sum_to_size(shape_of(below))
                    arrived[below] = arrived[below] + part if below in arrived else part
        return arrived

    def transposed(self, edge: Edge, v: Tensor) -> Tensor:
        """Jᵀv as a flat vector, for the Jacobian J of an affine tensor."""
        parts = [torch.zeros_like(p).flatten() for p in self.params]
        arrived = self.pull(edge, v.reshape(shape_of(edge)), lambda node: bool(self.inputs[node]))
        for (leaf, _), part in arrived.items():
            (place,) = self.leaves[leaf]
            parts[place] = part.flatten().to(parts[place].dtype)
        return torch.cat(parts)

    def times(self, edge: Edge, z: Tensor) -> Tensor:
        """Jz, flattened. Jᵀv is linear in v, so this is its derivative."""
        with torch.enable_grad():
            dtype = edge.node._input_metadata[edge.output].dtype
            v = z.new_zeros(shape_of(edge), dtype=dtype).requires_grad_()
            return torch.autograd.grad(self.transposed(edge, v).dot(z), v)[0].flatten()
