"""Nesterov's Universal Fast Gradient Method as a PyTorch optimizer."""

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
