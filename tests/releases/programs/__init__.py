"""Small programs with users' habits, which ``compare.py`` runs under every release.

A program takes no argument, and returns what its user would look at. The first decimal number in
that must be a loss. Importing a module here registers its programs in ``PROGRAMS``.

These modules must import under the oldest release. So a name that it lacks, such as
``constraints``, is looked up on ``torch_ufgm`` when the program runs.
"""

from . import (
    backward_passes,
    changing_problems,
    compilers,
    concurrency,
    constraint_terms,
    edited_gradients,
    functional_transforms,
    hooks,
    kinks,
    leftover_gradients,
    minibatches,
    optimizer_interface,
    side_computations,
    tensor_kinds,
    two_matrices,
)
from .common import PROGRAMS

__all__ = [
    "PROGRAMS",
    "backward_passes",
    "changing_problems",
    "compilers",
    "concurrency",
    "constraint_terms",
    "edited_gradients",
    "functional_transforms",
    "hooks",
    "kinks",
    "leftover_gradients",
    "minibatches",
    "optimizer_interface",
    "side_computations",
    "tensor_kinds",
    "two_matrices",
]
