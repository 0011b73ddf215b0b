"""Penalties, sets, combinators and geometries for a parameter group.

UFGM minimises F + Ψ, where the closure computes F and the groups' operators make up Ψ. The
optimizer never differentiates an operator. It uses its prox::

    prox(z, step) = argmin_x  step · op(x) + ‖x − z‖² / 2

For a set that is the projection. Give a penalty under a group's key ``"prox"``, a set under
``"projection"``, and a geometry under ``"geometry"``::

    UFGM([{"params": [weight], "prox": prox.L1(0.1), "projection": prox.Box(-1, 1)}])

An operator acts on each tensor of its group separately, unless it is wrapped in :class:`Joint`.

Pickles name these classes, their modules and their attributes, so none can be renamed or moved.
"""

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
