"""The form of every tensor in a loss's graph, found from the parameters up.

The rules never guess, with one exception that is then tested: an operation that they do not know is
taken to be affine if its operands are. It is listed in ``assumed_affine``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered
from ..graph import CONSTRAINT, Edge, Graph, Node, operation
from ..notes import note_on
from . import kinked, linear, smooth
from .forms import AFFINE, PARAMETER, UNKNOWN, Form, Kinks, smooth_function_of, summed
from .operations import (
    DIFFERENCES,
    KINKED_LOSSES,
    KNOWN,
    MAXIMA,
    MINIMA,
    NORMS,
    OTHER_KINKED,
    OTHER_SMOOTH,
    PRODUCTS,
    argument_in_the_way,
)

# The roundings within which two factors must change in step to count as a square. Raising it
# accepts longer sums in the factors, and products that are slightly indefinite.
SQUARE_ROUNDINGS = 64

# The index of the singular values among the outputs of an SVD's node.
SINGULAR_VALUES = 1


class Square(NamedTuple):
    """A product whose factors are equal entry by entry, but for positive weights and constants."""

    first: Edge
    second: Edge


def multiplies_parameters(graph: Graph) -> bool:
    """Whether tensors that depend on different parameters are multiplied, as in a network."""
    for node in graph.order:
        if operation(node) in PRODUCTS:
            first, second = linear.factors(node, graph.inputs[node])
            if first and second and graph.depends_on[first.node] != graph.depends_on[second.node]:
                return True
    return False


class Curvatures:
    """Applies the rules to each node of a graph.

    Telling a square from another product of affine tensors takes passes through both. Unless the
    reading is ``thorough``, those are spent only on a parameter's entries. Other products pass.
    """

    def __init__(self, graph: Graph, thorough: bool) -> None:
        self.graph = graph
        self.thorough = thorough
        self.forms: dict[Node, Form] = {}
        self.linear: set[Node] = set()  # the nodes that are weighted sums of their operands
        self.squares: dict[Node, Square] = {}
        self.assumed_affine: list[Node] = []
        self.dead_ends: list[Node] = []  # where operands of known curvature gave one of unknown
        self.has_activation = False  # a relu feeds something that the rules cannot follow
        for node in graph.order:
            inputs = [edge and self.forms[edge.node] for edge in graph.inputs[node]]
            self.forms[node] = self._form(node, inputs)
            self._note_dead_end(node, [form for form in inputs if form])

    def _note_dead_end(self, node: Node, operands: list[Form]) -> None:
        form = self.forms[node]
        if _is_followed(form) or not all(map(_is_followed, operands)):
            return
        self.dead_ends.append(node)
        if any(each.rectified for each in operands) and operation(node) not in DIFFERENCES:
            self.has_activation = True

    def _form(self, node: Node, inputs: list[Form | None]) -> Form:
        if not inputs:
            return PARAMETER
        name = operation(node)
        inner = summed([form for form in inputs if form])
        if note_on(node).is_switch or name in OTHER_KINKED:
            return UNKNOWN
        if name in OTHER_SMOOTH:
            return smooth_function_of(inner)
        if name == CONSTRAINT:  # its value is zero, and its user vouches for its convexity
            return Form(convex=True, kinks=Kinks.NONE)
        has_rule = (name in KNOWN and not argument_in_the_way(node)) or linear.is_assignment(node)
        if not has_rule:
            return self._assume_affine(node, inner)
        if self.matrix_under(node) and name in ("Sum", "Max", "Amax"):
            return self._matrix_norm(node)
        if self._has_complex_tensor(node) and not self._is_sound_on_complex(node, inner):
            return UNKNOWN
        return self._by_rule(node, inputs, inner)

    def _assume_affine(self, node: Node, inner: Form) -> Form:
        if not inner.affine:
            return UNKNOWN
        self.assumed_affine.append(node)
        return AFFINE

    def _by_rule(self, node: Node, inputs: list[Form | None], inner: Form) -> Form:
        name = operation(node)
        if linear.is_linear(node, self.graph.inputs[node]):
            self.linear.add(node)
            return linear.linear_form(node, inputs)
        if name in PRODUCTS:
            return self._product(node, inner)
        if name == "Clamp":
            return kinked.clamp_form(node, inputs)
        if name in MAXIMA or name in MINIMA:
            return kinked.extremum_form(node, inputs)
        if name in NORMS:
            return kinked.norm_form(node, inner, self._has_complex_tensor(node))
        if name in KINKED_LOSSES:
            return kinked.kinked_loss_form(node, inner)
        if name == "LinalgSvd":
            return UNKNOWN
        self._note_square(node)
        return smooth.smooth_form(node, inputs)

    def _has_complex_tensor(self, node: Node) -> bool:
        edges = [Edge(node, 0), *self.graph.operands(node)]
        return any(self.graph.dtype(edge).is_complex for edge in edges)

    def _is_sound_on_complex(self, node: Node, inner: Form) -> bool:
        """Complex numbers have no order, so only linear maps and norms keep their rules."""
        is_linear = linear.is_linear(node, self.graph.inputs[node])
        return inner.affine and (is_linear or operation(node) in NORMS)

    def matrix_under(self, node: Node) -> Edge | None:
        """The matrix whose singular values this node reduces to one number, if it does that."""
        operands = self.graph.operands(node)
        if len(operands) != 1 or operation(operands[0].node) != "LinalgSvd":
            return None
        svd, output = operands[0]
        (matrix,) = self.graph.operands(svd)
        reduces_all = math.prod(self.graph.shape(Edge(node, 0))) == 1
        is_one_matrix = len(self.graph.shape(matrix)) == 2
        return matrix if output == SINGULAR_VALUES and reduces_all and is_one_matrix else None

    def _matrix_norm(self, node: Node) -> Form:
        """The sum of the singular values is the nuclear norm, and the largest the spectral norm."""
        matrix = self.matrix_under(node)
        if not (matrix and self.forms[matrix.node].affine):
            return UNKNOWN
        svd = self.graph.operands(node)[0].node
        if svd in self.dead_ends:
            self.dead_ends.remove(svd)
        return Form(convex=True, sign=1)

    def _note_square(self, node: Node) -> None:
        name = operation(node)
        operands = self.graph.operands(node)
        is_square = name == "MseLoss" or (name == "Pow" and smooth.exponent_of(node) == 2)
        if is_square and len(operands) == 1:
            self.squares[node] = Square(operands[0], operands[0])

    def _product(self, node: Node, inner: Form) -> Form:
        """A product of two tensors that both vary is convex only if it is a square."""
        first, second = linear.factors(node, self.graph.inputs[node])
        if not (first and second and self._pairs_entries(node, first, second)):
            return smooth_function_of(inner)
        if first == second:
            self.squares[node] = Square(first, second)
            return smooth.power_form(self.forms[first.node], 2)
        if not (inner.affine and self._are_alike(first, second)):
            return smooth_function_of(inner)
        self.squares[node] = Square(first, second)
        # The factors' constants may differ, so the sign is not known.
        return replace(smooth_function_of(inner), convex=True)

    def _pairs_entries(self, node: Node, first: Edge, second: Edge) -> bool:
        """Whether each entry of one factor meets just the same entry of the other."""
        name = operation(node)
        count = math.prod(self.graph.shape(first))
        if name == "Div" or not PRODUCTS[name].names:
            return False
        if count != math.prod(self.graph.shape(second)):
            return False
        return math.prod(self.graph.shape(Edge(node, 0))) == (count if name == "Mul" else 1)

    def _are_alike(self, first: Edge, second: Edge) -> bool:
        """Whether two affine tensors change in step, entry by entry, along two random moves."""
        are_entries = self.forms[first.node].entries and self.forms[second.node].entries
        if not (self.thorough or are_entries):
            return True
        a, b = (self.graph.times(edge, self._random_move(0)) for edge in (first, second))
        c, d = (self.graph.times(edge, self._random_move(1)) for edge in (first, second))
        rounding = SQUARE_ROUNDINGS * torch.finfo(a.dtype).eps * ((a * d).abs() + (b * c).abs())
        in_step = (a * d - b * c).abs() <= rounding
        return bool((in_step & (a * b >= 0)).all())

    def _random_move(self, seed: int) -> Callable[[int], Tensor]:
        tensors = self.graph.parameters.tensors
        return lambda index: scattered(tensors[index], seed=2 * index + seed)


def _is_followed(form: Form) -> bool:
    """Whether some rule could still make use of the form."""
    return form.has_curvature or form.log_concave
