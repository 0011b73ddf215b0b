"""The rules for maxima, minima, norms and the losses that are made of them.

A maximum increases with its operands, so it is convex if they are. A norm is convex in an affine
operand, and in one whose absolute value is convex.
"""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import torch

from ..graph import Node, operation, saved
from .forms import UNKNOWN, Form, Kinks, smooth_function_of, summed
from .operations import MAXIMA, sign_of


def order_of(node: Node) -> float:
    """The p of an ℓp norm's node."""
    if operation(node) == "Abs":
        return 1
    p = saved(node, "ord", "p")
    return 2 if p is None else p


def clamp_form(node: Node, inputs: list[Form | None]) -> Form:
    """A clamp with one finite bound is a maximum or a minimum. With two it is neither."""
    if _is_absent(saved(node, "max"), math.inf):
        return _extremum(inputs, 1, saved(node, "min"))
    if _is_absent(saved(node, "min"), -math.inf):
        return _extremum(inputs, -1, saved(node, "max"))
    return UNKNOWN


def _is_absent(bound: Any, infinity: float) -> bool:
    return bound is None or (isinstance(bound, Real) and bound == infinity)


def extremum_form(node: Node, inputs: list[Form | None]) -> Form:
    name = operation(node)
    direction = 1 if name in MAXIMA else -1
    if name == "Relu":
        return replace(_extremum(inputs, 1, 0.0), rectified=True)
    if name == "LeakyRelu":
        return _leaky_relu(saved(node, "negative_slope"), inputs)
    if len(inputs) == 1 and not name.startswith("Clamp"):  # of the entries of one tensor
        return _extremum(inputs, direction, None)
    level = saved(node, "min", "max", "other") if inputs[0] else saved(node, "self")
    return _extremum(inputs, direction, level)


def _leaky_relu(slope: float, inputs: list[Form | None]) -> Form:
    """It is max(r, slope · r) for a slope of at most 1, and increases with r unless that is < 0."""
    (inner,) = inputs
    if not (inner and slope <= 1 and (slope >= 0 or inner.affine)):
        return UNKNOWN
    return replace(_extremum(inputs, 1, None), rectified=True)


def _extremum(inputs: list[Form | None], direction: int, level: Any) -> Form:
    """A maximum (``direction`` 1) or a minimum (−1), perhaps with a constant ``level``."""
    operands = [form for form in inputs if form]
    inner = summed(operands)
    if not (inner.convex if direction > 0 else inner.concave):
        return UNKNOWN
    has_level = level is not None and len(operands) == 1
    level_is_zero = has_level and not torch.as_tensor(level).any()
    keeps_sign = inner.sign == direction or level_is_zero
    has_sign = keeps_sign or (has_level and sign_of(level) == direction)
    piecewise_kinks = Kinks.ADDED if direction > 0 else Kinks.SUBTRACTED
    return Form(
        convex=direction > 0,
        concave=direction < 0,
        sign=direction if has_sign else 0,
        kinks=piecewise_kinks if inner.piecewise_linear else Kinks.OTHER,
        piecewise_linear=inner.piecewise_linear,
        smooth_when_squared=level_is_zero and inner.smooth,
    )


def norm_form(node: Node, inner: Form, is_complex: bool) -> Form:
    p = order_of(node)
    modulus_is_convex = (inner.sign > 0 and inner.convex) or (inner.sign < 0 and inner.concave)
    if not (p >= 1 and (inner.affine or modulus_is_convex)):
        return UNKNOWN
    form = _nonnegative_kink(inner.piecewise_linear and not is_complex and p in (1, math.inf))
    is_euclidean = p == 2 or operation(node) == "Abs"
    return replace(form, smooth_when_squared=is_euclidean and inner.smooth)


def kinked_loss_form(node: Node, inner: Form) -> Form:
    name = operation(node)
    p = 1 if name == "MultilabelMarginLoss" else order_of(node)
    if not (inner.affine and p >= 1):
        return UNKNOWN
    if name == "MultiMarginLoss" and p == 2:  # a sum of squared hinges
        return smooth_function_of(inner, convex=True)
    return _nonnegative_kink(inner.piecewise_linear and p in (1, math.inf))


def _nonnegative_kink(piecewise_linear: bool) -> Form:
    kinks = Kinks.ADDED if piecewise_linear else Kinks.OTHER
    return Form(convex=True, sign=1, kinks=kinks, piecewise_linear=piecewise_linear)
