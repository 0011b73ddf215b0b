"""What a run keeps between steps, beside its memory. Checkpoints save these fields by name."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..status import Outcome
from .restarts import Adaptive
from .step import Epoch
from .stopping import Progress


@dataclass
class Ledger:
    """What outlives a change of problem."""

    iteration: int = 0
    restarts: int = 0
    backtracks: int = 0
    outcome: Outcome = Outcome.RUNNING
    convex: bool = True  # nothing has shown otherwise
    wary: int = 0  # steps that must still check F before they begin
    drift: int = 0  # changes of F in close succession
    jitter: float = 0.0  # how much F differs between two calls within a step
    warned: list[str] = field(default_factory=list)  # the names of the notices given


@dataclass
class Findings:
    """What holds only for the problem as it stands."""

    epoch: Epoch
    restarts: Adaptive
    progress: Progress
    witness: Tensor  # an early point, where F is checked again before any verdict
    witness_F: float
    L0: float
    scale: float  # the length of the starting point, or 1
    negligible: float  # an oracle may err by this much, however small its answer
    witnessed: bool = False  # the witness is no longer x₀, which is often 0, where changes hide
    lower_bound: float = -math.inf
    certified_at: int = 0  # the closure calls at the last attempt
