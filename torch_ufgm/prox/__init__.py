"""Penalties, sets, combinators and geometries to hang on a parameter group."""

from .base import Operator
from .combinators import AddRidge, Joint, Scale, Shift
from .custom import Custom
from .geometry import Diagonal, Entropy, Euclidean
from .linear_sets import Affine, BoxHyperplane, Halfspace
from .penalties import (
    L1,
    ElasticNet,
    GroupLasso,
    L2Norm,
    LinfNorm,
    NuclearNorm,
    Ridge,
    SparseGroupLasso,
)
from .sets import (
    Box,
    L1Ball,
    L2Ball,
    LinfBall,
    NonNegative,
    NuclearBall,
    PSDCone,
    SecondOrderCone,
    Simplex,
)

__all__ = [
    "L1",
    "AddRidge",
    "Affine",
    "Box",
    "BoxHyperplane",
    "Custom",
    "Diagonal",
    "ElasticNet",
    "Entropy",
    "Euclidean",
    "GroupLasso",
    "Halfspace",
    "Joint",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LinfBall",
    "LinfNorm",
    "NonNegative",
    "NuclearBall",
    "NuclearNorm",
    "Operator",
    "PSDCone",
    "Ridge",
    "Scale",
    "SecondOrderCone",
    "Shift",
    "Simplex",
    "SparseGroupLasso",
]
