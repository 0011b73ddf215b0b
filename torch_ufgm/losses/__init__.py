"""Convex losses, in the style of ``torch.nn.functional``, with valid subgradients at their kinks.

The piecewise linear ones name their kinks, as the functions of ``torch_ufgm.nonsmooth`` do.

All but ``total_variation`` take ``weight`` and ``reduction``. With losses ℓ and weights w,
``"none"`` gives ``wᵢ ℓᵢ``, ``"sum"`` gives ``Σ wᵢ ℓᵢ``, and ``"mean"`` gives ``Σ wᵢ ℓᵢ / Σ wᵢ``.
"""

from .classification import hinge, multiclass_hinge, squared_hinge
from .regression import epsilon_insensitive, lp, pinball
from .structured import largest_eigenvalue, total_variation

__all__ = [
    "epsilon_insensitive",
    "hinge",
    "largest_eigenvalue",
    "lp",
    "multiclass_hinge",
    "pinball",
    "squared_hinge",
    "total_variation",
]
