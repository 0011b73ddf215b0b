"""The operations that the rules know, by the names of their autograd nodes, and their arguments.

A rule applies to a node only if every argument that the node has saved is accounted for here. So an
argument that a later version of torch adds turns the rule off, and cannot make it wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph import Node, operation, saved

# The least ``threshold`` at which softplus counts as convex. It is torch's default, where the
# function's jump to its linear branch is 2e-9. Raising it would refuse that default.
SOFTPLUS_THRESHOLD = 20


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each entry of the result is an entry of an operand.
MOVES = _names(
    "View ReshapeAlias UnsafeView Squeeze Unsqueeze T Transpose Permute Slice Select Index "
    "IndexSelect Gather Expand Clone ToCopy Alias Split SplitWithSizes Unbind Flip Roll Repeat "
    "Diagonal MaskedSelect Take Embedding Unfold AsStrided CopyBackwards"
)
# The same, but some operands may be constants.
JOINS = _names("Cat Stack Where")
# Each entry of the result is an entry of an operand, or a constant.
FILLS = _names(
    "MaskedFill MaskedScatter Scatter IndexFill IndexCopy ConstantPadNd Tril Triu DiagEmbed"
)
# Each entry of the result is a sum of entries of the operand, with positive weights.
SUMS = _names("Sum Mean Cumsum Trace AvgPool2D")
# The same, with several operands of which some may be constants.
ACCUMULATIONS = _names("IndexAdd ScatterAdd IndexPut IndexPutImpl")
# The sign of each operand. That of the last is multiplied by ``alpha``, and for Rsub the first.
DIFFERENCES = {"Add": (1, 1), "Sub": (1, -1), "Rsub": (-1, 1), "Neg": (-1,)}
# Linear maps whose weights have mixed or unknown signs.
LINEAR_MAPS = _names(
    "FftR2C FftC2C FftC2R ViewAsComplex ViewAsReal Conj Complex ReflectionPad1D ReflectionPad2D "
    "ReplicationPad1D ReplicationPad2D UpsampleNearest2D UpsampleBilinear2D"
)


class Product(NamedTuple):
    """Where a product's two factors are among the node's inputs, and their saved names."""

    first: int
    second: int
    names: tuple[str, ...] = ()  # empty if the product has more to it than the two factors


# Operations that are linear in either factor while the other is constant.
PRODUCTS = {
    "Mul": Product(0, 1, ("self", "other")),
    "Div": Product(0, 1, ("self", "other")),
    "Dot": Product(0, 1, ("self", "tensor")),
    "Mv": Product(0, 1, ("self", "vec")),
    "Mm": Product(0, 1, ("self", "mat2")),
    "Bmm": Product(0, 1, ("self", "mat2")),
    **dict.fromkeys(("Addmm", "Addmv", "Baddbmm", "SparseAddmm"), Product(1, 2)),
    **dict.fromkeys(("Convolution", "Linear"), Product(0, 1)),
}

# Kinks that increase with every operand: convex maxima, and concave minima.
MAXIMA = _names("Relu LeakyRelu ClampMin Maximum Fmax Max Amax")
MINIMA = _names("ClampMax Minimum Fmin Min Amin")
# Norms and absolute values, which are convex in affine operands.
NORMS = _names("Abs LinalgVectorNorm Norm Hypot")
# Kinks that are convex in affine operands.
KINKED_LOSSES = _names("Dist Std MultiMarginLoss MultilabelMarginLoss")

# Smooth functions that increase with every operand.
RISING_CONVEX = _names("Expm1 Softplus Logsumexp Logcumsumexp Logaddexp")
# Smooth concave functions that increase with their operand.
LOGARITHMS = _names("Log Log2 Log10")
# Smooth functions that are convex in affine operands.
SMOOTH_LOSSES = _names("MseLoss HuberLoss SmoothL1Loss Var Cosh")
# The same, but only in the first operand.
LABELLED_LOSSES = _names("BinaryCrossEntropyWithLogits SoftMarginLoss")
# Operations that each have a rule of their own.
SPECIAL = _names(
    "Clamp Exp Log1P LogSigmoid LogSoftmax Softmax Sigmoid BinaryCrossEntropy NllLoss NllLoss2D "
    "Pow Sqrt Xlogy LinalgSvd"
)

# Operations with no rule that are known not to be affine, so that no call is spent on a test.
OTHER_SMOOTH = _names(
    "Tanh Sinh Sin Cos Tan Atan Asinh Atanh Erf Erfc Erfinv Lgamma Digamma Reciprocal Rsqrt Logit "
    "Exp2 Gelu Silu Mish Elu Prod Cumprod SpecialLogNdtr SpecialEntr SpecialXlog1Py LinalgDet "
    "LinalgSlogdet LinalgCholeskyEx LinalgInvEx LinalgMatrixExp NativeLayerNorm"
)
# Operations with no rule that are known to have kinks or jumps.
OTHER_KINKED = _names(
    "Hardtanh Hardshrink Hardsigmoid Hardswish Softshrink Threshold Sort Topk Kthvalue Median "
    "Cummax Cummin MaxPool2DWithIndices LinalgEigh Sign Sgn Floor Ceil Round Trunc"
)

# All operations that have a rule.
KNOWN = MOVES.union(
    *(JOINS, FILLS, SUMS, ACCUMULATIONS, DIFFERENCES, LINEAR_MAPS, PRODUCTS, MAXIMA, MINIMA, NORMS),
    *(KINKED_LOSSES, RISING_CONVEX, LOGARITHMS, SMOOTH_LOSSES, LABELLED_LOSSES, SPECIAL),
)

# Saved arguments that hold an operand or a result, or that only say which entries are meant.
HARMLESS = _names(
    "self other result tensor vec mat mat1 mat2 batch1 batch2 source input real imag buffer U S Vh "
    "dim dim0 dim1 dim2 dims dimension keepdim start end step size stride storage_offset offset "
    "diagonal index indices mask condition shifts repeats split_size split_sizes pad padding "
    "source_dim sparse sparse_grad reduction total_weight ignore_index is_target"
)


def sign_of(constant: Any) -> int:
    """1 if no entry of a number or a tensor is negative, −1 if none is positive, and else 0."""
    if isinstance(constant, Tensor) and constant.is_cpu and not constant.ndim:
        with torch._C._DisableTorchDispatch():  # a dispatch mode cannot take a wrapped number
            constant = constant.item()
    if isinstance(constant, Real):
        least = greatest = float(constant)
    elif _is_real_and_dense(constant):
        least, greatest = torch.stack([constant.min(), constant.max()]).tolist()
    else:
        return 0
    if least >= 0:
        return 1
    return -1 if greatest <= 0 else 0


def _is_real_and_dense(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return False
    return value.layout is torch.strided and not value.is_complex() and value.numel() > 0


def _nonnegative_or_absent(value: Any) -> bool:
    return value is None or sign_of(value) > 0


def _positive(value: Any) -> bool:
    return value > 0


def _anything(value: Any) -> bool:
    """For an argument that cannot change the curvature, or that the rule itself reads."""
    return True


Conditions = dict[str, Callable[[Any], bool]]


def _free(names: str) -> Conditions:
    return dict.fromkeys(names.split(), _anything)


# The conditions on a weighted loss: any target, and no negative weight.
_WEIGHTED: Conditions = {"target": _anything, "weight": _nonnegative_or_absent}

# For each operation, its other arguments, and the values of those for which its rule holds.
CONDITIONS: dict[str, Conditions] = {
    **dict.fromkeys(DIFFERENCES, _free("alpha")),
    **dict.fromkeys(("Addmm", "Addmv", "Baddbmm", "SparseAddmm"), _free("alpha beta")),
    **dict.fromkeys(("IndexPut", "IndexPutImpl"), _free("accumulate")),
    **dict.fromkeys(("FftR2C", "FftC2C", "FftC2R"), _free("normalization onesided forward")),
    **dict.fromkeys(
        ("UpsampleNearest2D", "UpsampleBilinear2D"),
        _free("output_size scales_h scales_w align_corners"),
    ),
    **dict.fromkeys(("Clamp", "ClampMin", "ClampMax"), _free("min max")),
    **dict.fromkeys(("Norm", "Dist", "LinalgVectorNorm"), _free("p ord")),
    **dict.fromkeys(("Var", "Std"), _free("correction")),
    **dict.fromkeys(("MseLoss", "SoftMarginLoss", "MultilabelMarginLoss"), _free("target")),
    **dict.fromkeys(("NllLoss", "NllLoss2D", "BinaryCrossEntropy"), _WEIGHTED),
    "Convolution": _free("weight dilation groups output_padding transposed"),
    "Linear": _free("weight"),
    "Pow": _free("exponent"),
    "LeakyRelu": _free("negative_slope"),
    "LinalgSvd": _free("full_matrices"),
    "Div": {"rounding_mode": lambda mode: mode is None},
    "IndexAdd": {"alpha": _positive},
    "AvgPool2D": {
        **_free("ceil_mode count_include_pad kernel_size"),
        "divisor_override": lambda divisor: divisor is None,
    },
    # With these two, the gradient is not the derivative. A padding_idx of −1 is saved unsigned.
    "Embedding": {
        "padding_idx": lambda index: index in (-1, 2**64 - 1),
        "scale_grad_by_freq": lambda scales: not scales,
    },
    "Softplus": {"beta": _positive, "threshold": lambda value: value >= SOFTPLUS_THRESHOLD},
    "HuberLoss": {"target": _anything, "delta": _positive},
    "SmoothL1Loss": {"target": _anything, "beta": _positive},
    "MultiMarginLoss": {**_WEIGHTED, **_free("margin p")},
    "BinaryCrossEntropyWithLogits": {**_WEIGHTED, "pos_weight": _anything},
}


@cache
def _arguments_to_check(node_type: type) -> list[str]:
    names = [name.removeprefix("_saved_") for name in dir(node_type) if name.startswith("_saved_")]
    # The names with "_sym_" hold sizes and strides.
    return [name for name in names if name not in HARMLESS and "_sym_" not in name]


def argument_in_the_way(node: Node) -> str | None:
    """The name of a saved argument for which the operation's rule does not hold, if any."""
    conditions = CONDITIONS.get(operation(node), {})
    node_type: type = type(node)
    for name in _arguments_to_check(node_type):
        if name not in conditions or not conditions[name](saved(node, name)):
            return name
    return None
