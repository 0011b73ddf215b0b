"""The rules for powers, exponentials, logarithms and torch's smooth losses.

A convex increasing function of a convex tensor is convex, and any convex function of an affine one
is. The same holds with "concave" throughout. The logarithm of a log-convex tensor is convex, which
covers a logistic loss or a log-sum-exp that is written out by hand.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

from ..graph import Node, operation, saved
from .forms import UNKNOWN, Form, Kinks, scaled, smooth_function_of, summed
from .operations import LABELLED_LOSSES, LOGARITHMS, RISING_CONVEX, SMOOTH_LOSSES, sign_of


def exponent_of(node: Node) -> float | None:
    """The exponent of a power, if it is a plain number."""
    if operation(node) == "Sqrt":
        return 0.5
    exponent = saved(node, "exponent")
    return float(exponent) if isinstance(exponent, Real) else None


def power_form(inner: Form, p: float | None) -> Form:
    if p is None or p <= 0:
        return smooth_function_of(inner)
    if p == 1:
        return inner
    if p < 1:
        return _root(inner, p)
    is_even = p % 2 == 0
    modulus_is_convex = (inner.convex and inner.sign > 0) or (
        is_even and inner.concave and inner.sign < 0
    )
    # A power that is no integer is defined only where its base is not negative.
    is_convex = modulus_is_convex or (inner.affine and p % 2 != 1)
    kinks = Kinks.NONE if inner.smooth or inner.smooth_when_squared else Kinks.OTHER
    if not is_convex:
        return Form(kinks=kinks)
    return Form(convex=True, sign=1, kinks=kinks, squares=p == 2 and inner.affine)


def _root(inner: Form, p: float) -> Form:
    """A root is not smooth where its operand is zero."""
    if p == 0.5 and inner.squares:  # a Euclidean norm
        return Form(convex=True, sign=1)
    return Form(concave=True, sign=1) if inner.concave else UNKNOWN


def smooth_form(node: Node, inputs: list[Form | None]) -> Form:
    """The form of any smooth operation that has a rule. None stands for a constant input."""
    name = operation(node)
    operands = [form for form in inputs if form]
    inner = operands[0] if len(operands) == 1 else summed(operands)
    if name in ("Pow", "Sqrt"):
        return power_form(inner, exponent_of(node))
    if name in LOGARITHMS:
        return _logarithm(inner)
    if name == "Xlogy":
        return smooth_function_of(inner) if inputs[0] else _weighted_logarithm(node, inner)
    if name == "Log1P":
        return _logarithm(replace(inner, log_concave=False))
    if name == "Exp":
        form = smooth_function_of(inner, convex=inner.convex)
        return replace(form, sign=1, log_convex=inner.convex, log_concave=inner.concave)
    if name in RISING_CONVEX:
        form = smooth_function_of(inner, convex=inner.convex)
        return replace(form, sign=1 if name == "Softplus" else 0)
    if name == "LogSigmoid":
        return smooth_function_of(inner, concave=inner.concave)
    if name in ("NllLoss", "NllLoss2D"):
        return scaled(summed([inner]), -1)
    has_fixed_labels = not any(inputs[1:])
    if name == "BinaryCrossEntropy":
        return smooth_function_of(inner, convex=inner.logistic and has_fixed_labels)
    if not inner.affine:
        return smooth_function_of(inner)
    return _of_affine(node, inner, has_fixed_labels)


def _logarithm(inner: Form) -> Form:
    concave = inner.concave or inner.log_concave
    return smooth_function_of(inner, convex=inner.log_convex, concave=concave)


def _weighted_logarithm(node: Node, inner: Form) -> Form:
    return scaled(_logarithm(inner), sign_of(saved(node, "self")))


def _of_affine(node: Node, inner: Form, has_fixed_labels: bool) -> Form:
    """The operations whose curvature is known only for an affine operand."""
    name = operation(node)
    if name in SMOOTH_LOSSES:
        form = smooth_function_of(inner, convex=True)
        return replace(form, sign=1, squares=name in ("MseLoss", "Var"), log_convex=name == "Cosh")
    if name in LABELLED_LOSSES:
        return smooth_function_of(inner, convex=has_fixed_labels and _labels_fit(node))
    if name == "LogSoftmax":
        return smooth_function_of(inner, concave=True)
    assert name in ("Sigmoid", "Softmax"), name
    return replace(smooth_function_of(inner), sign=1, log_concave=True, logistic=name == "Sigmoid")


def _labels_fit(node: Node) -> bool:
    """The logistic loss is linear plus ``1 + (pos_weight − 1) · target`` times a softplus."""
    pos_weight = saved(node, "pos_weight")
    return pos_weight is None or sign_of(1 + (pos_weight - 1) * saved(node, "target")) > 0
