"""The settings that hold for all parameter groups."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

DEFAULT_EPS = 1e-6
AUTO_BYTES = 256 * 2**20
AUTO_CUTS = 128  # more rarely saves a call, and the subproblem's cost grows with the cube


def _real(name: str, value: Any) -> float:
    try:
        if isinstance(value, str | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


@dataclass(frozen=True)
class Options:
    """The arguments of :class:`~torch_ufgm.UFGM`, checked and made plain Python values."""

    eps: float | None  # None if it was not given
    rtol: float
    L0: float | None
    memory: int | str
    restart: bool
    optimal_value: float | None
    radius: float | None
    stochastic: bool | str = "auto"
    smoothing: bool = True
    max_violation: float = 1e-6

    def __post_init__(self) -> None:
        self._normalise("rtol", _real("rtol", self.rtol))
        for name in ("eps", "L0", "optimal_value", "radius"):
            if getattr(self, name) is not None:
                self._normalise(name, _real(name, getattr(self, name)))
        if self.eps is not None and self.eps <= 0:
            raise ValueError(f"eps must be positive, got {self.eps}")
        if not 0 <= self.rtol < 1:
            raise ValueError(f"rtol must be at least 0 and below 1, got {self.rtol}")
        if self.L0 is not None and self.L0 <= 0:
            raise ValueError(f"L0 must be positive, got {self.L0}")
        if self.radius is not None and self.radius <= 0:
            raise ValueError(f"radius must be positive, got {self.radius}")
        if self.memory != "auto":
            self._normalise("memory", whole('memory, unless "auto",', self.memory, 0))
        self._normalise("max_violation", _real("max_violation", self.max_violation))
        if self.max_violation <= 0:
            raise ValueError(f"max_violation must be positive, got {self.max_violation}")
        for name in ("restart", "smoothing"):
            if (value := getattr(self, name)) not in (True, False):
                raise TypeError(f"{name} must be True or False, got {value!r}")
            self._normalise(name, bool(value))
        if self.stochastic not in (True, False, "auto"):
            raise TypeError(f'stochastic must be True, False or "auto", got {self.stochastic!r}')
        self._normalise(
            "stochastic", "auto" if self.stochastic == "auto" else bool(self.stochastic)
        )

    def _normalise(self, name: str, value: Any) -> None:
        """Replace an argument by its plain Python value. Only the constructor may call this."""
        object.__setattr__(self, name, value)

    @property
    def may_sample(self) -> bool:
        """Whether the first steps must allow for batches. The paper's own algorithms do not."""
        return self.stochastic == "auto" and self.restart and self.memory != 0

    def target(self, objective: float, floor: float) -> float:
        """``floor`` stands in for ``eps`` if only ``rtol`` was given."""
        return max(self.eps or (floor if self.rtol else DEFAULT_EPS), self.rtol * abs(objective))

    def budget(self, bytes_per_cut: int) -> int:
        """The bytes that ``memory`` stands for."""
        return self.memory * bytes_per_cut if isinstance(self.memory, int) else AUTO_BYTES

    def capacity(self, bytes_per_cut: int) -> int:
        """How many cuts to keep. A memory needs two rows: a mix, and the newest cut."""
        if self.stochastic is True:
            return 0
        if isinstance(self.memory, int):
            return 2 if self.memory == 1 else self.memory
        cuts = min(AUTO_CUTS, AUTO_BYTES // max(bytes_per_cut, 1))
        return cuts if cuts >= 2 else 0
