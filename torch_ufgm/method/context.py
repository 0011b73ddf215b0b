"""What all runs of one optimizer share, whatever becomes of the closure."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

from torch import Tensor

from ..status import Outcome, UFGMWarning
from .composite import Composite
from .notices import Notice
from .options import Options
from .oracle.assumptions import Assumptions
from .oracle.evaluator import Evaluator, Oracle
from .saved import keys


@dataclass
class Tally:
    KEYS = keys("iteration restarts backtracks warned")

    iteration: int = 0
    restarts: int = 0
    backtracks: int = 0
    outcome: Outcome = Outcome.RUNNING
    warned: list[str] = field(default_factory=list)  # the names of the notices given


class Context:
    def __init__(
        self, oracle: Oracle, space: Composite, options: Options, rows: int, x: Tensor
    ) -> None:
        self.options, self.tally = options, Tally()
        self.rows = rows  # of the memory, which exists only during a run
        self.evaluator = Evaluator(oracle, space, x)
        self.assumptions = Assumptions(self.evaluator, self.warn)
        self.anchor = x  # x₀, from which ``radius`` and the guarantee are measured
        self.anchored = False

    def warn(self, notice: Notice) -> None:
        if notice.name not in self.tally.warned:
            self.tally.warned.append(notice.name)
            warnings.warn(notice.value, UFGMWarning, stacklevel=2)
