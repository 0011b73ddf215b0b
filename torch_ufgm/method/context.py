"""What all runs of one session share: the options, the counts and the closure's evaluator.

A run ends when the closure's function changes, and the next run takes over the same context.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

from torch import Tensor

from ..status import Outcome, UFGMWarning
from .composite import Composite
from .hints import Hints
from .notices import Notice
from .options import Options
from .oracle.allowances import Allowances
from .oracle.assumptions import Assumptions
from .oracle.evaluator import Evaluator
from .oracle.protocols import Oracle
from .saved import keys


@dataclass
class Tally:
    """The counts and the outcome that the status reports, and the warnings given so far."""

    KEYS = keys("iteration restarts backtracks warned")

    iteration: int = 0
    restarts: int = 0
    backtracks: int = 0
    outcome: Outcome = Outcome.RUNNING
    warned: list[str] = field(default_factory=list)  # the names of the notices given

    def count_iteration(self) -> None:
        self.iteration += 1

    def count_restart(self) -> None:
        self.restarts += 1

    def count_backtracks(self, count: int) -> None:
        self.backtracks += count

    def set_outcome(self, outcome: Outcome) -> None:
        self.outcome = outcome

    def warn(self, notice: Notice) -> None:
        """Give the warning, unless it has been given before."""
        if notice.name not in self.warned:
            self.warned.append(notice.name)
            warnings.warn(notice.value, UFGMWarning, stacklevel=2)


class Context:
    """The settings, the counts and the closure's evaluator, which every part of a run uses."""

    def __init__(
        self, oracle: Oracle, space: Composite, options: Options, hints: Hints, rows: int, x: Tensor
    ) -> None:
        self.options = options
        self.hints = hints
        self.tally = Tally()
        self.warn = self.tally.warn
        self.rows = rows  # the number of vectors in the memory, while a run holds one
        self.evaluator = Evaluator(oracle, space, x)
        self.allowances = Allowances(self.evaluator)
        self.assumptions = Assumptions(self.evaluator, self.allowances, self.warn)
        self.anchor = x  # x₀, from which ``radius`` and the guarantee are measured
        self.anchored = False  # a run has started at the anchor, so that ``radius`` refers to it

    @property
    def restarts(self) -> bool:
        """Whether the paper's step restarts. The textbook method needs the optimal value for it."""
        if self.options.method == "textbook" and self.hints.optimal_value is None:
            return False
        return self.options.restart is not False

    def anchor_run(self, x: Tensor) -> None:
        """Anchor a run that starts at x, unless ``radius`` refers to an earlier start."""
        if self.hints.radius is None or not self.anchored:
            self.anchor = x
            self.anchored = True

    def anchor_sampler(self, x: Tensor, tentative: bool) -> None:
        """Anchor stochastic steps at x. The next run keeps that anchor only if it undoes them."""
        self.anchor = x
        self.anchored = tentative
