"""The ridges and L1 terms that a loss adds with constant weights, and what those weights are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .curvature import Curvatures, order_of
from .graph import Edge, Node, kind, saved, shape_of


class Penalty(NamedTuple):
    """``Σ l1 |x| + l2 (x − center)² / 2`` on the flat vector, with ``pull = l2 · center``."""

    l1: Tensor
    l2: Tensor
    pull: Tensor

    @classmethod
    def none(cls, like: Tensor) -> Penalty:
        return cls(*[torch.zeros_like(like)] * 3)

    def plus(self, other: Penalty) -> Penalty:
        return Penalty(*map(torch.add, self, other))


def _per_entry(norm: Node, weight: Tensor, shape: list[int]) -> Tensor:
    """The weight of each norm, for each of the entries in it."""
    if kind(norm) != "Abs" and (dims := saved(norm, "dim")) and shape:
        # A negative dimension is saved as an unsigned number.
        reduced = {(dim - 2**64 if dim >= 2**63 else dim) % len(shape) for dim in dims}
        weight = weight.reshape([1 if dim in reduced else size for dim, size in enumerate(shape)])
    return weight.expand(shape) if weight.numel() > 1 else weight.reshape(()).expand(shape)


class Penalties:
    def __init__(self, curvatures: Curvatures) -> None:
        self.curvatures, self.graph, self.forms = curvatures, curvatures.graph, curvatures.forms

    def _of_entries(self, node: Node) -> bool:
        operands = self.graph.operands(node)
        return len(operands) == 1 and self.forms[operands[0].node].entries

    def _is_norm(self, node: Node, p: int) -> bool:
        known = kind(node) in ("Abs", "LinalgVectorNorm", "Norm") and self._of_entries(node)
        return known and (kind(node) == "Abs" or order_of(node) == p)

    def _factors(self, node: Node) -> tuple[Edge, Edge] | None:
        """Of a square of the parameters' entries, or of their norm."""
        operands = self.graph.operands(node)
        squared = (
            kind(node) == "Pow" and isinstance(p := saved(node, "exponent"), int | float) and p == 2
        )
        pair = self.curvatures.squares.get(node)
        if squared or (kind(node) == "MseLoss" and len(operands) == 1):
            pair = operands[0], operands[0]
        if pair is None:
            return None
        direct = all(self.forms[edge.node].entries for edge in pair)
        return (
            pair if direct or (kind(node) != "MseLoss" and self._is_norm(pair[0].node, 2)) else None
        )

    def is_candidate(self, node: Node) -> bool:
        return self.forms[node].convex and (self._is_norm(node, 1) or bool(self._factors(node)))

    def found(self, x: Tensor) -> Iterator[tuple[Node, Penalty]]:
        """Each term that reaches the loss through sums and constant factors alone."""
        above: set[Node] = set()  # the nodes that lie on such a way
        for node in self.graph.order:
            below = any(edge.node in above for edge in self.graph.operands(node))
            linear = self.curvatures.is_linear(node)
            if self.is_candidate(node) or (below and linear and node not in self.curvatures.opaque):
                above.add(node)
        # A loss that is nothing but squares is left in one piece, as there is no rest to solve.
        if all(
            not self.graph.inputs[n] or self.curvatures.is_linear(n) or self._factors(n)
            for n in self.graph.order
        ):
            return
        root = self.graph.root
        one = x.new_ones(shape_of(root), dtype=root.node._input_metadata[root.output].dtype)
        arrived = self.graph.pull(
            root, one, lambda node: node in above and not self.is_candidate(node)
        )
        for (node, _), weight in arrived.items():
            exact = torch.finfo(weight.dtype).eps <= torch.finfo(x.dtype).eps
            if self.is_candidate(node) and exact and (penalty := self._penalty(node, weight, x)):
                yield node, Penalty(*(part.to(x) for part in penalty))

    def _penalty(self, node: Node, weight: Tensor, x: Tensor) -> Penalty | None:
        graph, zero = self.graph, torch.zeros_like(x)
        if not (pair := self._factors(node)):
            (u,) = graph.operands(node)
            if (
                self.forms[u.node].shifted
                and saved(node, "self").flatten().ne(graph.times(u, x)).any()
            ):
                return None
            weight = _per_entry(node, weight, shape_of(u)).flatten()
            return Penalty(
                graph.transposed(u, weight * graph.times(u, zero + 1).sign()), zero, zero
            )
        if not self.forms[pair[0].node].entries:  # the square of a norm
            node = pair[0].node
            (u,) = graph.operands(node)
            pair, weight = (u, u), _per_entry(node, weight, shape_of(u))
        values = [saved(node, "self"), saved(node, "other", "tensor", "vec", "mat2")]
        if kind(node) == "MseLoss":
            values[0] = (values[0] - saved(node, "target")) * (1 if graph.inputs[node][0] else -1)
            weight = weight / values[0].numel() if saved(node, "reduction") == 1 else weight
        values[1] = values[0] if pair[0] == pair[1] else values[1]
        weight = weight.flatten() if weight.numel() > 1 else weight.reshape(())
        # The term is Σ weight · a · b. Each entry of a and of b has the same one of x in it.
        l2, pull = 2 * graph.transposed(pair[0], weight * graph.times(pair[1], zero + 1)), zero
        for own, other, value in zip(pair, pair[::-1], values, strict=True):
            if self.forms[own.node].shifted or kind(node) == "MseLoss":
                constant = value.flatten() - graph.times(own, x)
                pull = pull - graph.transposed(other, weight * constant)
        return Penalty(zero, l2, pull)
