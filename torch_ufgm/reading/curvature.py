"""What the rules of composition show about each tensor in a loss's graph.

These are the rules of disciplined convex programming. They never guess: a node that they do not
know has no known curvature, and nothing is recognised beneath it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..tensors.pseudorandom import scattered
from .graph import Edge, Graph, Node, kind, saved, shape_of


@dataclass(frozen=True)
class Form:
    """Whatever is not set is not known."""

    convex: bool = False
    concave: bool = False
    sign: int = 0
    # Its kinks: none (0), piecewise linear terms that are added (1) or subtracted (-1), or any.
    kinks: int | None = None
    linear_pieces: bool = False  # it is piecewise linear
    log: int = 0  # its logarithm is convex (1) or concave (-1)
    logistic: bool = False  # it is a sigmoid of an affine tensor, or one less that
    squares: bool = False  # it is a sum of squares of affine tensors
    entries: bool = False  # each entry is a multiple of one of a parameter's, plus a constant,
    shifted: bool = False  # and that constant need not be zero
    sites: frozenset[Node] = field(default_factory=frozenset)  # the kinks in it that may be named
    at_zero: Node = None  # the kink whose value it is, if that is zero at the kink

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


UNKNOWN, LINEAR = Form(), Form(True, True, kinks=0, linear_pieces=True)


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each entry of the result is one of the operands', or a constant.
MOVES = _names(
    "View Reshape ReshapeAlias UnsafeView Squeeze Unsqueeze T Transpose Permute Slice Select Index "
    "IndexSelect Gather Expand Clone ToCopy Alias Cat Stack Split SplitWithSizes Unbind Flip Roll "
    "Repeat Diagonal MaskedSelect Take Embedding Tril Triu DiagEmbed Unfold"
)
FILLS = _names("Where MaskedFill Scatter ConstantPadNd")
SUMS = _names("Sum Mean Cumsum Trace IndexAdd ScatterAdd AvgPool2D")
DIFFERENCES = {"Add": (1, 1), "Sub": (1, -1), "Rsub": (-1, 1), "Neg": (-1,)}
# The places of a product's factors among its operands, and the names that they are saved under.
PRODUCTS = {
    "Mul": ((0, 1), ("self", "other")),
    "Div": ((0, 1), ("self", "other")),
    "Dot": ((0, 1), ("self", "tensor")),
    "Mv": ((0, 1), ("self", "vec")),
    "Mm": ((0, 1), ("self", "mat2")),
    "Bmm": ((0, 1), ("self", "mat2")),
    **dict.fromkeys(("Addmm", "Addmv", "Baddbmm", "SparseAddmm"), ((1, 2), ())),
    **dict.fromkeys(("Convolution", "Linear"), ((0, 1), ())),
}
AFFINE = _names(
    "FftR2C FftC2C FftC2R ViewAsComplex ViewAsReal Conj Complex ReflectionPad1D ReflectionPad2D "
    "ReplicationPad1D ReplicationPad2D UpsampleNearest2D UpsampleBilinear2D AsStrided"
)
# Convex (1) or concave (-1), and increasing in every operand.
RISING = {
    **dict.fromkeys(_names("Exp Expm1 Softplus Logsumexp Logaddexp"), 1),
    **dict.fromkeys(_names("LogSigmoid Log Log1P Log2 Log10 Sqrt"), -1),
}
RISING_KINKS = {
    **dict.fromkeys(_names("Relu LeakyRelu ClampMin Maximum Fmax Max Amax"), 1),
    **dict.fromkeys(_names("ClampMax Minimum Fmin Min Amin"), -1),
}
NORMS = _names("Abs LinalgVectorNorm Norm Hypot Dist")
# Convex in an affine operand.
LOSSES = _names(
    "MseLoss HuberLoss SmoothL1Loss BinaryCrossEntropyWithLogits SoftMarginLoss Var Cosh"
)
MARGINS = _names("MultiMarginLoss MultilabelMarginLoss")
SMOOTH = _names(
    "Sigmoid Softmax LogSoftmax Tanh Sin Cos Erf Lgamma Reciprocal Xlogy BinaryCrossEntropy Pow "
    "LinalgSlogdet LinalgCholeskyEx LinalgInvEx LinalgSolveEx"
).union(RISING, LOSSES, AFFINE, PRODUCTS)


def sign_of(constant: Any) -> int:
    if isinstance(constant, Tensor) and constant.is_cpu and not constant.ndim:
        with torch._C._DisableTorchDispatch():  # a dispatch mode cannot take a wrapped number
            constant = None if constant.is_complex() else constant.item()
    if not isinstance(constant, Tensor):
        return 0 if constant is None else 1 if constant >= 0 else -1
    if constant.is_complex() or constant.layout is not torch.strided or not constant.numel():
        return 0
    return 1 if constant.min() >= 0 else -1 if constant.max() <= 0 else 0


def order_of(node: Node) -> float:
    """Of a norm."""
    return 1 if kind(node) == "Abs" else 2 if (p := saved(node, "ord", "p")) is None else p


def _scaled(form: Form, sign: int) -> Form:
    if sign > 0:
        return replace(form, logistic=False)
    if not sign and not form.affine:
        return Form(kinks=0 if form.kinks == 0 else None)
    kinks = form.kinks and -form.kinks
    flipped = replace(form, convex=form.concave, concave=form.convex, sign=sign * form.sign)
    return replace(flipped, kinks=kinks, log=0, logistic=False, squares=False)


def _joined(forms: list[Form]) -> Form:
    """Of a sum of these, or of a tensor made of their entries."""

    def common(values: Any) -> int:
        return values.pop() if len(values := set(values)) == 1 else 0

    kinks = {form.kinks for form in forms} - {0}
    return Form(
        all(form.convex for form in forms),
        all(form.concave for form in forms),
        common(form.sign for form in forms),
        None if len(kinks) > 1 else kinks.pop() if kinks else 0,
        all(form.linear_pieces for form in forms),
        int(all(form.log > 0 for form in forms)),
        squares=all(form.squares for form in forms),
        sites=frozenset().union(*(form.sites for form in forms)),
    )


class Curvatures:
    """``numbers`` has the plain number that some nodes took, and ``opaque`` the nodes that took a
    constant which was itself computed from the parameters, such as a mask.
    """

    def __init__(
        self, graph: Graph, numbers: dict[Node, float], opaque: set[Node], careful: bool
    ) -> None:
        self.graph, self.numbers, self.opaque, self.careful = graph, numbers, opaque, careful
        self.forms: dict[Node, Form] = {}
        self.network = False  # one layer's output meets another's weights
        self.undecided = False  # a product might be a square, which only ``careful`` finds out
        self.barred: set[Node] = set()  # kinks in a constraint that the rules cannot follow
        self.squares: dict[Node, tuple[Edge, Edge]] = {}  # products of like factors
        for node in graph.order:
            form = self._form(node, [self.forms[edge.node] for edge in graph.operands(node)])
            self.forms[node] = UNKNOWN if node in opaque else form

    def is_linear(self, node: Node) -> bool:
        """Whether the node is a weighted sum of its operands, and a constant."""
        name, inputs = kind(node), self.graph.inputs[node]
        if name in PRODUCTS:
            first, second = ([*inputs, None][place] for place in PRODUCTS[name][0])
            return not (second and (first or name == "Div"))
        return name in MOVES or name in FILLS or name in SUMS or name in DIFFERENCES

    def _form(self, node: Node, forms: list[Form]) -> Form:
        name = kind(node)
        if not forms:
            return replace(LINEAR, entries=True)
        if self.is_linear(node):
            return self._linear(node, name, forms)
        both = _joined(forms)
        if name == "_Constraint":  # its value is zero, and its user vouches for its convexity
            self.barred |= set() if both.convex and not node.equality else self._kinks_under(node)
            return replace(LINEAR, concave=False, linear_pieces=False, sites=both.sites)
        if name in ("NllLoss", "NllLoss2D"):
            return replace(_scaled(both, -1), sign=0)
        if name in PRODUCTS:
            return self._product(node, name, both)
        if name == "Clamp":
            low, high = (saved(node, side) for side in ("min", "max"))
            open_above = high is None or (isinstance(high, float) and high == math.inf)
            name = "ClampMin" if open_above else "ClampMax" if low is None else name
        if name in RISING_KINKS or name in NORMS or name in MARGINS:
            return self._kink(node, name, both)
        if "Entropy" in name or name == "SoftMarginLoss":  # these are convex for fixed labels
            forms = (
                forms if not any(self.graph.inputs[node][1:]) else [Form(kinks=both.kinks and None)]
            )
        return self._smooth(node, name, forms[0] if len(forms) == 1 else both)

    def _kinks_under(self, top: Node) -> set[Node]:
        under = {top}
        for node in reversed(self.graph.order):
            under |= {edge.node for edge in self.graph.operands(node)} if node in under else set()
        return under

    def _linear(self, node: Node, name: str, forms: list[Form]) -> Form:
        inputs, number = self.graph.inputs[node], self.numbers.get(node)
        if name in MOVES and len(inputs) == 1:
            return forms[0]
        if name in PRODUCTS:
            entrywise, names = name in ("Mul", "Div"), PRODUCTS[name][1]
            if all(form.affine for form in forms):
                return replace(forms[0], sign=0) if entrywise else LINEAR
            sign = sign_of(saved(node, names[bool(inputs[0])])) if names else 0
            return _scaled(forms[0] if entrywise else _joined(forms), sign)
        constant = name in FILLS or (name not in SUMS and not all(inputs))
        if name in DIFFERENCES:
            signs = list(DIFFERENCES[name])
            signs[name != "Rsub" and len(signs) - 1] *= sign_of(saved(node, "alpha") or 1)
            constant = name != "Neg" and len(forms) < 2
            if name == "Rsub" and number == 1 and forms[0].logistic:
                return forms[0]
            parts = [
                _scaled(self.forms[e.node], s) for e, s in zip(inputs, signs, strict=False) if e
            ]
            number = number if name == "Add" and signs[1] > 0 else None
            forms, entries = parts, len(parts) == 1 and parts[0].entries
        else:
            entries = name not in SUMS and all(form.entries for form in forms)
            constant |= name in ("IndexAdd", "ScatterAdd")
        both = replace(
            _joined(forms), entries=entries, shifted=constant or any(f.shifted for f in forms)
        )
        if name == "Neg":
            return forms[0]
        if constant and not (number is not None and number >= 0 and both.sign >= 0):
            return replace(both, sign=0, log=0, squares=False)
        return both

    def _kink(self, node: Node, name: str, inner: Form) -> Form:
        sites, way = inner.sites | {node}, RISING_KINKS.get(name, 1)
        if name in RISING_KINKS:
            slope = saved(node, "negative_slope") or 0
            fits = (inner.convex if way > 0 else inner.concave) and 0 <= slope <= 1
            level = 0 if name == "Relu" else self._level(node, name)
            zero = level is not None and not torch.as_tensor(level).any()
            sign = way if zero or inner.sign == way or sign_of(level) == way else 0
            pieces = inner.linear_pieces
        else:
            p = order_of(node)
            rises = (
                inner.sign
                and name not in MARGINS
                and name != "Dist"
                and (inner.convex if inner.sign > 0 else inner.concave)
            )
            fits, zero, sign = (inner.affine or bool(rises)) and p >= 1, name in NORMS, 1
            real = not any(
                e.node._input_metadata[e.output].dtype.is_complex for e in self.graph.operands(node)
            )
            pieces = inner.linear_pieces and real and (p in (1, math.inf) or name in MARGINS)
        if not fits:
            return UNKNOWN
        at_zero = node if zero and inner.kinks == 0 else None
        return Form(
            way > 0, way < 0, sign, way if pieces else None, pieces, sites=sites, at_zero=at_zero
        )

    def _level(self, node: Node, name: str) -> Any:
        """The constant that a maximum or a minimum is taken with."""
        inputs = self.graph.inputs[node]
        if name.startswith("Clamp"):
            return saved(node, name[5:].lower()) if len(self.graph.operands(node)) == 1 else None
        return (
            saved(node, "other" if inputs[0] else "self")
            if len(inputs) == 2 and not all(inputs)
            else None
        )

    def _power(self, node: Node, inner: Form, p: float) -> Form:
        """For p above 1. It smooths a kink at zero, which then needs no name."""
        even = p % 2 == 0
        rising = (inner.convex and inner.sign > 0) or (even and inner.concave and inner.sign < 0)
        smooth = inner.kinks == 0 or (
            inner.at_zero is not None and not inner.sites - {inner.at_zero}
        )
        if inner.at_zero is not None and kind(inner.at_zero) in NORMS - {"Abs"}:
            smooth &= order_of(inner.at_zero) == 2
        if not (rising or (inner.affine and (even or p % 1))):
            return Form(kinks=0 if smooth else None)
        sites = inner.sites - {inner.at_zero} if smooth else inner.sites
        return Form(
            True, sign=1, kinks=0 if smooth else None, squares=p == 2 and inner.affine, sites=sites
        )

    def _product(self, node: Node, name: str, both: Form) -> Form:
        first, second = (self.graph.inputs[node][place] for place in PRODUCTS[name][0])
        unknown = Form(kinks=0 if both.kinks == 0 else None)
        if not (first and second):
            return unknown
        self.network |= self.graph.leaves[first.node] != self.graph.leaves[second.node]
        count = math.prod(shape_of(first))
        paired = count == math.prod(shape_of(second)) and name != "Div" and PRODUCTS[name][1]
        if not (paired and math.prod(shape_of(Edge(node, 0))) == (count if name == "Mul" else 1)):
            return unknown
        if first != second and both.affine:
            self.undecided = True
            if not (self.careful and self._alike(first, second)):
                return unknown
            self.squares[node] = first, second
            return Form(True, kinks=0)  # the factors' constants may differ
        if first != second:
            return unknown
        self.squares[node] = first, second
        return self._power(node, self.forms[first.node], 2)

    def _alike(self, first: Edge, second: Edge) -> bool:
        """Whether two affine tensors change in step, entry by entry, along two random moves."""
        x = torch.cat([p.detach().flatten() for p in self.graph.params])
        a, b, c, d = (
            self.graph.times(e, scattered(x, seed)) for seed in (0, 1) for e in (first, second)
        )
        if a.is_complex() or b.is_complex():
            return False
        rounding = 64 * torch.finfo(a.dtype).eps * ((a * d).abs() + (b * c).abs())
        return bool((((a * d - b * c).abs() <= rounding) & (a * b >= 0)).all())

    def _smooth(self, node: Node, name: str, inner: Form) -> Form:
        kinks = 0 if inner.kinks == 0 and name in SMOOTH else None
        convex = Form(True, kinks=kinks, sites=inner.sites)
        concave = replace(convex, convex=False, concave=True)
        p = saved(node, "exponent") if name == "Pow" else 0.5 if name == "Sqrt" else None
        if isinstance(p, int | float):
            if p >= 1:
                return self._power(node, inner, p) if p > 1 else inner
            if p == 0.5 and inner.squares:  # a norm, with a kink unless a constant was added
                return Form(True, sign=1)
            return replace(concave, sign=1, kinks=None) if inner.concave and p > 0 else UNKNOWN
        if name in ("Log", "Log2", "Log10") and inner.log:
            return convex if inner.log > 0 else concave
        if (name == "Log1P" and inner.log > 0) or (name == "BinaryCrossEntropy" and inner.logistic):
            return convex
        if RISING.get(name, 0) > 0 and inner.convex:
            return replace(convex, sign=int(name in ("Exp", "Softplus")), log=int(name == "Exp"))
        if RISING.get(name, 0) < 0 and inner.concave:
            return concave
        if inner.affine and (name in LOSSES or name in AFFINE):
            return LINEAR if name in AFFINE else replace(convex, log=int(name == "Cosh"))
        if inner.affine and name in ("Sigmoid", "Softmax", "LogSoftmax"):
            return (
                concave
                if name == "LogSoftmax"
                else Form(sign=1, kinks=0, log=-1, logistic=name == "Sigmoid")
            )
        return Form(kinks=kinks)
