"""The autograd graph of some tensors, as far as it depends on the optimizer's parameters.

The graph can be run backward from any of its tensors, which gives Jᵀv for that tensor's Jacobian J.
Such a pass frees nothing, runs none of the user's hooks, and leaves no ``.grad``.
"""

from __future__ import annotations

import heapq
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

# A torch.autograd.graph.Node. Its saved arguments differ from one operation to the next.
Node = Any

# The operation of the node that ``torch_ufgm.constraints`` adds to the graph.
CONSTRAINT = "Function _Constraint"


class Edge(NamedTuple):
    """One output of a node: a tensor that the closure computed."""

    node: Node
    output: int


def edge_of(tensor: Tensor) -> Edge:
    """The edge of a tensor that requires a gradient."""
    edge = torch.autograd.graph.get_gradient_edge(tensor)
    return Edge(edge.node, edge.output_nr)


@cache
def _operation_of_type(node_type: type) -> str:
    name = re.sub(r"Backward\d*$", "", node_type.__name__)
    # A user's own Function must not be taken for the built-in operation of the same name.
    return f"Function {name}" if issubclass(node_type, BackwardCFunction) else name


def operation(node: Node) -> str:
    """The name of the node's operation, such as "Relu" or "Function MyProduct"."""
    node_type: type = type(node)
    return _operation_of_type(node_type)


def saved(node: Node, *names: str) -> Any:
    """The first of these arguments that the node has kept, or None."""
    for name in names:
        value = getattr(node, f"_saved_{name}", None)
        if value is not None:
            return value
    return None


class Parameters:
    """The optimizer's parameters. Each is known by its index."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        self.sizes = [p.numel() for p in tensors]
        self._indices = {id(p): index for index, p in enumerate(tensors)}

    def index_of(self, node: Node) -> int | None:
        """The index of the parameter that this node stands for, if it stands for one."""
        if operation(node) != "AccumulateGrad":
            return None
        return self._indices.get(id(node.variable))

    def flat(self, parts: Mapping[int, Tensor]) -> Tensor:
        """One vector from a tensor for each of some parameters, with zeros for the others."""
        vector = self.tensors[0].new_zeros(sum(self.sizes))
        views = vector.split(self.sizes)
        for index, part in parts.items():
            views[index].copy_(part.reshape(-1))
        return vector

    def values(self) -> Tensor:
        return torch.cat([p.detach().reshape(-1) for p in self.tensors])


class Graph:
    """The nodes under some ``roots`` that depend on a parameter."""

    def __init__(self, roots: Iterable[Edge], parameters: Parameters) -> None:
        self.parameters = parameters
        self.order: list[Node] = []  # each node comes after all that it was computed from
        self.inputs: dict[Node, list[Edge | None]] = {}  # None stands for a constant
        self.depends_on: dict[Node, int] = {}  # bit k is set for parameter k
        self._positions: dict[Node, int] = {}  # in ``order``
        self._outputs: dict[Node, Any] = {}  # the shape and the dtype of each output
        self._explore([root.node for root in roots])

    def _explore(self, stack: list[Node]) -> None:
        """Visit depth first, with a stack, as a loop can make a graph too deep for recursion."""
        opened: dict[Node, list[Edge]] = {}
        while stack:
            node = stack[-1]
            if node is None or node in self.depends_on:
                stack.pop()
            elif node in opened:
                self._add(node, opened.pop(node))
            else:
                opened[node] = _edges_into(node)
                stack += [edge.node for edge in opened[node]]

    def _add(self, node: Node, edges: list[Edge]) -> None:
        index = self.parameters.index_of(node)
        bits = 0 if index is None else 1 << index
        for edge in edges:
            bits |= self.depends_on.get(edge.node, 0)
        self.depends_on[node] = bits
        if bits:
            self.inputs[node] = [edge if self.depends_on.get(edge.node) else None for edge in edges]
            self._positions[node] = len(self.order)
            self.order.append(node)

    def operands(self, node: Node) -> list[Edge]:
        """The node's inputs that depend on a parameter."""
        return [edge for edge in self.inputs[node] if edge]

    def outputs(self, node: Node) -> Any:
        """The ``shape`` and the ``dtype`` of each of the node's outputs."""
        if node not in self._outputs:
            self._outputs[node] = node._input_metadata
        return self._outputs[node]

    def shape(self, edge: Edge) -> list[int]:
        return list(self.outputs(edge.node)[edge.output].shape)

    def is_empty(self, edge: Edge) -> bool:
        metadata = self.outputs(edge.node)[edge.output]
        return not metadata.is_nested_tensor and 0 in metadata.shape

    def dtype(self, edge: Edge) -> torch.dtype:
        return self.outputs(edge.node)[edge.output].dtype

    def upstream(
        self, nodes: Iterable[Node], through: Callable[[Node], bool] = lambda node: True
    ) -> set[Node]:
        """These nodes, and all that they are computed from by way of the nodes ``through``."""
        found = set(nodes)
        stack = list(found)
        while stack:
            node = stack.pop()
            if through(node):
                new = {edge.node for edge in self.operands(node)} - found
                found.update(new)
                stack += new
        return found

    def pull(
        self, weights: Mapping[Edge, Tensor], through: Callable[[Node], bool]
    ) -> dict[Edge, Tensor]:
        """Run backward from these weights ``through`` some nodes. Returns what reaches the others.

        The time depends only on the nodes that are passed, not on the size of the graph.
        """
        arrived = dict(weights)
        queued = {edge.node for edge in weights}
        heap = sorted(-self._positions[node] for node in queued)
        while heap:
            node = self.order[-heapq.heappop(heap)]
            if not (self.inputs[node] and through(node)):
                continue
            edges = [Edge(node, output) for output in range(len(self.outputs(node)))]
            gradients = self._backward(node, [arrived.pop(edge, None) for edge in edges])
            for edge, gradient in zip(self.inputs[node], gradients, strict=True):
                if edge is None or gradient is None:
                    continue
                gradient = self._conform(gradient, edge)
                arrived[edge] = arrived[edge] + gradient if edge in arrived else gradient
                if edge.node not in queued:
                    queued.add(edge.node)
                    heapq.heappush(heap, -self._positions[edge.node])
        return arrived

    def _backward(self, node: Node, weights: list[Tensor | None]) -> Sequence[Tensor | None]:
        """The node's gradient for each of its inputs."""
        if not isinstance(node, BackwardCFunction):
            return _as_tuple(node(*weights))
        given = next(weight for weight in weights if weight is not None)
        filled = [
            given.new_zeros(output.shape, dtype=output.dtype) if weight is None else weight
            for weight, output in zip(weights, self.outputs(node), strict=True)
        ]
        # A Function answers for all its arguments, but the graph lists only the tensors.
        answers = zip(_as_tuple(node.apply(*filled)), node.needs_input_grad, strict=False)
        needed = iter([gradient for gradient, is_needed in answers if is_needed])
        return [None if edge.node is None else next(needed) for edge in _edges_into(node)]

    def _conform(self, gradient: Tensor, edge: Edge) -> Tensor:
        """Undo broadcasting and type promotion, as autograd's engine does between nodes."""
        dtype = self.dtype(edge)
        if gradient.is_complex() and not dtype.is_complex:
            gradient = gradient.real
        return gradient.to_dense().sum_to_size(self.shape(edge)).to(dtype)

    def transposed(self, weights: Mapping[Edge, Tensor]) -> dict[int, Tensor]:
        """Σ Jᵀv over the edges and their weights v, for each parameter that it reaches.

        A constraint passes nothing on: its gradient is the run's multipliers, not the closure's.
        """
        shaped = {edge: self._shaped(weight, edge) for edge, weight in weights.items()}
        arrived = self.pull(shaped, lambda node: operation(node) != CONSTRAINT)
        indices = {edge: self.parameters.index_of(edge.node) for edge in arrived}
        return {index: arrived[edge] for edge, index in indices.items() if index is not None}

    def _shaped(self, weight: Tensor, edge: Edge) -> Tensor:
        return weight.reshape(self.shape(edge)).to(self.dtype(edge))

    def times(self, edge: Edge, direction: Callable[[int], Tensor]) -> Tensor:
        """Jz for an affine tensor, flattened. ``direction(k)`` is z's part for parameter k.

        Jᵀv is linear in v, so Jz is the gradient of ⟨Jᵀv, z⟩ in v.
        """
        like = self.parameters.tensors[0]
        with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
            v = like.new_zeros(self.shape(edge), dtype=self.dtype(edge)).requires_grad_()
            parts = self.transposed({edge: v})
            products = [(part * direction(index)).sum() for index, part in parts.items()]
            return torch.autograd.grad(torch.stack(products).sum(), v)[0].reshape(-1)


def _edges_into(node: Node) -> list[Edge]:
    edges = [Edge(*pair) for pair in node.next_functions]
    if operation(node) == "CopyBackwards":  # the old contents are overwritten
        edges[0] = Edge(None, 0)
    return edges


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
