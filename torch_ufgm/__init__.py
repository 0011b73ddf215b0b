"""Nesterov's Universal Fast Gradient Method as a PyTorch optimizer.

``UFGM`` minimises F + Ψ. A closure computes F, which should be convex and need not be smooth, and
the operators of ``prox`` make up Ψ. ``losses``, ``nonsmooth`` and ``constraints`` offer terms for
the closure. A run reports a ``Status``. The scikit-learn estimators are in ``torch_ufgm.linear``,
which is imported separately.
"""

from . import constraints, datasets, losses, nonsmooth, prox, theory
from .batches import full_batch_closure
from .monitor import TensorBoardMonitor
from .optimizer import UFGM
from .status import Outcome, Status, UFGMWarning

__version__ = "0.3.0"

__all__ = [
    "UFGM",
    "Outcome",
    "Status",
    "TensorBoardMonitor",
    "UFGMWarning",
    "constraints",
    "datasets",
    "full_batch_closure",
    "losses",
    "nonsmooth",
    "prox",
    "theory",
]
