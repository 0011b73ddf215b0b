"""Finds the penalties that a loss adds with constant weights, and works out those weights.

A penalty is a norm or a square of a tensor u whose entries are each ``scale · x[i] + shift``, for
one entry x[i] of a parameter. With J the Jacobian of u, the scales are J1, and Jᵀ carries a weight
for each entry of u back to the parameter's entries. So any view, selection or concatenation serves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered
from ..graph import Edge, Node, operation, saved
from ..notes import note_on
from ..rules.curvature import Curvatures
from ..rules.kinked import order_of
from ..rules.operations import sign_of
from .penalty import UNGROUPED, GroupNorm, Kind, MatrixNorm, Norm

# The value of ``reduction`` that an MseLoss node saves for the mean.
MEAN_REDUCTION = 1


class Term(NamedTuple):
    """One penalty in the graph. Its tensors go by the index of their parameter."""

    kind: Kind
    edge: Edge  # of its value
    weight: Tensor  # with which that value enters the loss
    coefficients: Mapping[int, Tensor]  # l1 for an L1 term, and l2 for a ridge
    pull: Mapping[int, Tensor]  # l2 · center, for a ridge
    norms: Mapping[int, Norm]


class TermFinder:
    """Looks for penalties in a graph whose forms are known."""

    def __init__(self, curvatures: Curvatures) -> None:
        self.curvatures = curvatures
        self.graph = curvatures.graph
        self.forms = curvatures.forms
        self.parameters = self.graph.parameters.tensors

    def terms(self, root: Edge) -> Iterator[Term]:
        """Each penalty that reaches the loss through sums and nonnegative factors alone."""
        candidates = {node for node in self.graph.order if self._is_candidate(node)}
        if not candidates:
            return
        on_the_way = self._linear_nodes_above(candidates)
        one = self.parameters[0].new_ones(self.graph.shape(root), dtype=self.graph.dtype(root))
        parameters_eps = torch.finfo(self.parameters[0].dtype).eps
        for edge, weight in self.graph.pull({root: one}, on_the_way.__contains__).items():
            is_usable = edge.node in candidates and torch.finfo(weight.dtype).eps <= parameters_eps
            if is_usable and sign_of(weight) > 0 and weight.any():
                term = self._term(edge, weight)
                if term:
                    yield term

    def _linear_nodes_above(self, candidates: set[Node]) -> set[Node]:
        above: set[Node] = set()
        for node in self.graph.order:
            below = (edge.node for edge in self.graph.operands(node))
            if node in self.curvatures.linear and any(n in above or n in candidates for n in below):
                above.add(node)
        return above

    def _is_candidate(self, node: Node) -> bool:
        if node in self.curvatures.linear or not self.forms[node].convex:
            return False
        return self._is_norm(node) or self.is_ridge(node) or self._matrix_of(node) is not None

    def _is_entries(self, edge: Edge) -> bool:
        if not self.forms[edge.node].entries:
            return False
        return not (self.graph.dtype(edge).is_complex or self.graph.is_empty(edge))

    def _is_norm(self, node: Node) -> bool:
        """Whether it is an ℓ1 or ℓ2 norm of entries, and the user has not named it as a kink."""
        if operation(node) not in ("Abs", "LinalgVectorNorm", "Norm"):
            return False
        (operand,) = self.graph.operands(node)
        is_plain = not note_on(node).named_by_user
        return is_plain and order_of(node) in (1, 2) and self._is_entries(operand)

    def is_ridge(self, node: Node) -> bool:
        """Whether it is a square of entries, of their absolute values, or of their ℓ2 norms."""
        square = self.curvatures.squares.get(node)
        if square is None:
            return False
        if self._is_entries(square.first) and self._is_entries(square.second):
            return True
        base = square.first.node
        is_euclidean = operation(base) == "Abs" or order_of(base) == 2
        return operation(node) != "MseLoss" and self._is_norm(base) and is_euclidean

    def _matrix_of(self, node: Node) -> Edge | None:
        """The matrix of entries whose nuclear norm this node is, if it is one."""
        matrix = self.curvatures.matrix_under(node) if operation(node) == "Sum" else None
        if matrix is None or saved(self.graph.operands(node)[0].node, "full_matrices"):
            return None
        return matrix if self._is_entries(matrix) and not self.forms[matrix.node].shifted else None

    def _term(self, edge: Edge, weight: Tensor) -> Term | None:
        node = edge.node
        if self.is_ridge(node):
            return self._ridge(edge, weight)
        matrix = self._matrix_of(node)
        if matrix:
            norms = self._nuclear_norm(matrix, weight)
            return Term(Kind.NORM, edge, weight, {}, {}, norms) if norms else None
        (u,) = self.graph.operands(node)
        if self.forms[u.node].shifted and self._shift(u, saved(node, "self")).any():
            return None
        if order_of(node) == 2:
            norms = self._group_norm(node, u, weight)
            return Term(Kind.NORM, edge, weight, {}, {}, norms) if norms else None
        l1 = self.graph.transposed({u: self._per_entry(node, weight) * self._scale(u).sign()})
        return Term(Kind.L1, edge, weight, l1, {}, {})

    def _scale(self, u: Edge) -> Tensor:
        return self.graph.times(u, lambda index: torch.ones_like(self.parameters[index]))

    def _shift(self, u: Edge, value: Tensor) -> Tensor:
        return value.reshape(-1) - self.graph.times(u, lambda k: self.parameters[k].detach())

    def _per_entry(self, norm: Node, per_norm: Tensor) -> Tensor:
        """A value for each norm, repeated for each of the entries in it, and flattened."""
        shape = self.graph.shape(self.graph.operands(norm)[0])
        dims = None if operation(norm) == "Abs" else saved(norm, "dim")
        if per_norm.numel() == 1:
            per_norm = per_norm.reshape(())
        elif dims:
            # A negative dimension is saved as an unsigned 64-bit number.
            reduced = {(dim - 2**64 if dim >= 2**63 else dim) % len(shape) for dim in dims}
            per_norm = per_norm.reshape([1 if k in reduced else n for k, n in enumerate(shape)])
        return per_norm.expand(shape).reshape(-1)

    def _ridge(self, edge: Edge, weight: Tensor) -> Term:
        """The term is Σ weight · a · b, where a and b have the same entry of x in each place."""
        node = edge.node
        a, b = self.curvatures.squares[node]
        entry_weights = weight.reshape(-1)
        if not self._is_entries(a):  # the square of a norm
            node = a.node
            a = b = self.graph.operands(node)[0]
            entry_weights = self._per_entry(node, weight)
        elif operation(node) == "MseLoss" and saved(node, "reduction") == MEAN_REDUCTION:
            entry_weights = entry_weights / math.prod(self.graph.shape(a))
        l2 = self.graph.transposed({a: 2 * entry_weights * self._scale(b)})
        is_shifted = self.forms[a.node].shifted or self.forms[b.node].shifted
        if not (is_shifted or operation(node) == "MseLoss"):
            return Term(Kind.RIDGE, edge, weight, l2, {}, {})
        value_a, value_b = self._factor_values(node, a == b)
        weights = {a: -entry_weights * self._shift(b, value_b)}
        weights[b] = weights.get(b, 0) - entry_weights * self._shift(a, value_a)
        return Term(Kind.RIDGE, edge, weight, l2, self.graph.transposed(weights), {})

    def _factor_values(self, node: Node, are_equal: bool) -> tuple[Tensor, Tensor]:
        first = saved(node, "self")
        if operation(node) == "MseLoss":
            difference = first - saved(node, "target")
            first = difference if self.graph.inputs[node][0] else -difference
        return first, first if are_equal else saved(node, "other", "tensor", "vec", "mat2")

    def _group_norm(self, node: Node, u: Edge, weight: Tensor) -> dict[int, Norm]:
        """Empty unless the groups are disjoint, in one parameter, and have one scale each."""
        scale = self._scale(u)
        if not scale.any():
            return {}
        # Jᵀ multiplies by the scale, and this undoes that.
        inverse = scale.reciprocal().where(scale != 0, 0.0)
        uses = self.graph.transposed({u: inverse})
        if len(uses) != 1:
            return {}
        (index,) = uses
        if uses[index].round().max() > 1:
            return {}
        numbers = torch.arange(1, weight.numel() + 1, device=weight.device).view(weight.shape)
        groups = self.graph.transposed({u: self._per_entry(node, numbers) * inverse})[index]
        weights = self.graph.transposed({u: self._per_entry(node, weight) * scale.sign()})[index]
        labels = _first_entries(groups.round().long())
        of_first_entries = weights.reshape(-1)[labels].where(labels != UNGROUPED, 0.0)
        if not torch.equal(weights, of_first_entries):
            return {}
        return {index: GroupNorm(weights.contiguous(), labels)}

    def _nuclear_norm(self, matrix: Edge, weight: Tensor) -> dict[int, Norm]:
        """Empty unless the matrix is a whole parameter, reshaped or transposed."""
        rows, columns = self.graph.shape(matrix)
        pattern = scattered(weight.new_empty((rows, columns)), seed=0)
        arrived = self.graph.transposed({matrix: pattern})
        if len(arrived) != 1:
            return {}
        (index,) = arrived
        flat = arrived[index].reshape(-1)
        if flat.dtype is not self.graph.dtype(matrix):
            return {}
        if torch.equal(flat, pattern.reshape(-1)):
            return {index: MatrixNorm(weight.reshape(()), (rows, columns), transposed=False)}
        if torch.equal(flat, pattern.T.reshape(-1)):
            return {index: MatrixNorm(weight.reshape(()), (columns, rows), transposed=True)}
        return {}


def _first_entries(groups: Tensor) -> Tensor:
    """Relabel groups that are numbered from 1 by their first entries. A 0 stands for no group."""
    flat = groups.reshape(-1)
    indices = torch.arange(len(flat), device=flat.device)
    firsts = flat.new_full((int(flat.max()) + 1,), len(flat))
    firsts = firsts.scatter_reduce(0, flat, indices, "amin")
    return firsts[flat].masked_fill(flat == 0, UNGROUPED).view(groups.shape)
