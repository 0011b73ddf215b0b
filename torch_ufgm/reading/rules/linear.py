"""The rules for nodes that are weighted sums of their operands, plus a constant.

Such a node keeps its operands' curvature where its weights are positive, and reverses it where they
are negative. With weights of both signs it keeps only what is affine.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

from ..graph import Edge, Node, operation, saved
from ..notes import note_on
from .forms import AFFINE, Form, gathered, scaled, smooth_function_of, summed, with_constant
from .operations import (
    ACCUMULATIONS,
    DIFFERENCES,
    FILLS,
    JOINS,
    LINEAR_MAPS,
    MOVES,
    PRODUCTS,
    SUMS,
    sign_of,
)

# Operations that are linear whichever of their operands depend on the parameters.
ALWAYS_LINEAR = MOVES.union(JOINS, FILLS, SUMS, ACCUMULATIONS, DIFFERENCES, LINEAR_MAPS)


def is_assignment(node: Node) -> bool:
    """Whether the node writes values into part of a tensor, as ``out[1:] = d`` does."""
    return operation(node) == "CopySlices" and note_on(node).is_assignment


def is_linear(node: Node, inputs: list[Edge | None]) -> bool:
    """Whether the node is linear in those of its ``inputs`` that are not None."""
    name = operation(node)
    if name not in PRODUCTS:
        return name in ALWAYS_LINEAR or is_assignment(node)
    first, second = factors(node, inputs)
    return second is None or (first is None and name != "Div")


def factors(node: Node, inputs: list[Edge | None]) -> tuple[Edge | None, Edge | None]:
    """The two factors of a product. None stands for a constant."""
    product = PRODUCTS[operation(node)]
    padded = [*inputs, None]  # a factor that is a plain number is not among the inputs
    return padded[product.first], padded[product.second]


def linear_form(node: Node, inputs: list[Form | None]) -> Form:
    """The form of a linear node, from those of its inputs. None stands for a constant."""
    name = operation(node)
    operands = [form for form in inputs if form]
    if name in MOVES:
        return operands[0]
    if name in SUMS:
        return summed(operands)
    if name in JOINS and all(inputs):
        return gathered(operands)
    if name in ACCUMULATIONS:
        return _accumulation(node, operands)
    if name in DIFFERENCES:
        return _difference(node, inputs)
    if name in PRODUCTS:
        return _multiple(node, inputs)
    if name in LINEAR_MAPS:
        return _with_mixed_weights(summed(operands))
    return with_constant(gathered(operands))


def _with_mixed_weights(form: Form) -> Form:
    return AFFINE if form.affine else smooth_function_of(form)


def _accumulation(node: Node, operands: list[Form]) -> Form:
    only_assigns = saved(node, "accumulate") is False
    return with_constant(gathered(operands) if only_assigns else summed(operands))


def _difference(node: Node, inputs: list[Form | None]) -> Form:
    name = operation(node)
    alpha = saved(node, "alpha")
    alpha = 1 if alpha is None else alpha
    signs = list(DIFFERENCES[name])
    signs[0 if name == "Rsub" else -1] *= sign_of(alpha)
    # A plain number may be missing from the inputs, so the two lists can differ in length.
    parts = [scaled(form, sign) for form, sign in zip(inputs, signs, strict=False) if form]
    if name == "Neg":
        return parts[0]
    if len(parts) == 2:
        return summed(parts)
    addend = note_on(node).addend
    subtracts_from_one = name == "Rsub" and alpha == 1 and isinstance(addend, Real) and addend == 1
    if subtracts_from_one and inputs[0] and inputs[0].logistic:
        return inputs[0]
    if not parts[0].sign:  # the constant's sign is of no use then, and costs a wait on a device
        return with_constant(parts[0])
    constants_weight = signs[1] if inputs[0] else signs[0]
    return with_constant(parts[0], constants_weight * sign_of(addend))


def _multiple(node: Node, inputs: list[Form | None]) -> Form:
    """The form of a product in which one factor is a constant."""
    name = operation(node)
    operands = [form for form in inputs if form]
    is_entrywise = name in ("Mul", "Div")
    form = operands[0] if is_entrywise else summed(operands)
    names = PRODUCTS[name].names
    if form.affine:
        return replace(AFFINE, entries=form.entries, shifted=form.shifted)
    if not names:
        return _with_mixed_weights(form)
    constant = saved(node, names[1] if inputs[0] else names[0])
    return scaled(form, sign_of(constant))
