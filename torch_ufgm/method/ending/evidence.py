"""What the examination of y has found, on which a run with no proof ends."""

from __future__ import annotations

import math
from enum import Enum
from typing import Any, NamedTuple


class Finding(Enum):
    """The kinds of evidence. Checkpoints store the names, so those are fixed."""

    MINIMUM = "no nearby point is better by more than the target"
    FLAT = "the same, but the objective is flat along some direction"
    BETTER_POINT = "a better point, so that the run is not over"
    DESCENT = "a much better point, in units that the steps lack, so that y is examined again"
    ROUNDING = "the values are too noisy to tell"
    KINKS = "no short mix of subgradients, and no better point"
    BLOCKED = "the loss is not finite near y"
    WRONG_GRADIENT = "the gradient is not the loss's"
    VIOLATED = "y misses a constraint"
    NO_ROOM = "nothing, since each budget was too small for the checks"
    UNCHECKED = "nothing, since y has not been examined"


class Evidence(NamedTuple):
    """A finding, and the measurements that go with it."""

    finding: Finding
    gain_left: float = math.inf  # the most that a nearby point is below y, as far as is known
    uneven_units: bool = False  # the entries' scales differ by orders of magnitude
    masked: bool = False  # the closure zeroes some entries' gradients, so those were held fixed
    objective: float = math.nan  # at y, when it was examined

    @property
    def is_minimum(self) -> bool:
        return self.finding in (Finding.MINIMUM, Finding.FLAT)

    @property
    def ends_the_run(self) -> bool:
        return self.finding not in (Finding.BETTER_POINT, Finding.DESCENT, Finding.UNCHECKED)

    def gain_left_at(self, objective: float) -> float:
        """The gain that is left after y has moved to a point with this objective."""
        rise = objective - self.objective
        return self.gain_left + rise if rise > 0 else self.gain_left

    def numbers(self) -> dict[str, Any]:
        """Plain values for a checkpoint."""
        return self._asdict() | {"finding": self.finding.name}

    @classmethod
    def restored(cls, numbers: dict[str, Any]) -> Evidence:
        return cls(**numbers)._replace(finding=Finding[numbers["finding"]])


NO_EVIDENCE = Evidence(Finding.UNCHECKED)
