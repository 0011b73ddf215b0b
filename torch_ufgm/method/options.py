"""The settings that hold for all parameter groups: their checks, and what follows from them.

``UFGM``'s docstring describes each one for users. The accuracy that a run aims at is
``max(eps, rtol · |objective|)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

# The values of ``method``.
METHODS = ("auto", "restarted", "textbook")

# The target accuracy if neither eps nor rtol is given. Raising it ends runs sooner.
DEFAULT_EPS = 1e-6

# The first smoothness estimate of the paper's algorithms. Raising it shortens their first trial.
TEXTBOOK_L0 = 1.0

# The most bytes that memory="auto" takes. Raising it gives large problems more cuts.
AUTO_BYTES = 256 * 2**20

# The most cuts that memory="auto" keeps. Raising it rarely saves a call, and the cost of the
# subproblem grows with its cube.
AUTO_CUTS = 128

# The smallest memory that works holds a weighted mean of the old cuts, and the newest cut. Raising
# it leaves more large problems with no memory under memory="auto".
MIN_CUTS = 2


def _real(name: str, value: Any) -> float:
    """``value`` as a finite float, or an error that names the argument."""
    if isinstance(value, str | bool):  # float() would accept these
        raise TypeError(f"{name} must be a number, got {value!r}")
    try:
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def _switch(name: str, value: Any) -> bool:
    """``value`` as a bool, or an error that names the argument."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _contradictions(method: str, values: dict[str, Any]) -> dict[str, str]:
    """The options that contradict the method, each with the end of a sentence that says why."""
    found = {}
    if method != "auto" and values["stochastic"] is True:
        found["stochastic"] = 'takes only the paper\'s step. For minibatches use method="auto".'
    if method == "restarted" and values["restart"] is False:
        found["restart"] = 'always restarts. For Algorithm 1 use method="textbook".'
    if method == "restarted" and values["memory"] == 0:
        found["memory"] = "keeps a memory of cuts. For restarts alone pass memory=0 with no method."
    if method == "textbook" and values["memory"] not in ("auto", 0):
        found["memory"] = 'keeps no cuts. For a memory use method="restarted".'
    if method == "textbook" and values["restart"] and values["optimal_value"] is None:
        found["restart"] = 'restarts only with an optimal_value. Give one, or use "restarted".'
    return found


def whole(name: str, value: Any, least: int) -> int:
    """``value`` as an int of at least ``least``, or an error that names the argument."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


@dataclass(frozen=True)
class Options:
    """The arguments of :class:`~torch_ufgm.UFGM`, checked and made plain Python values.

    The fields are as the user gave them. The properties say what they mean under ``method``.
    """

    eps: float | None  # None if it was not given
    rtol: float
    L0: float | None
    memory: int | str
    restart: bool | None  # None leaves it to the method
    optimal_value: float | None
    radius: float | None
    stochastic: bool | str = "auto"
    smoothing: bool = True
    max_violation: float = 1e-6
    method: str = "auto"

    def __post_init__(self) -> None:
        self._check_numbers()
        self._check_switches()
        self._check_method()

    def _check_numbers(self) -> None:
        for name in ("rtol", "max_violation"):
            self._normalise(name, _real(name, getattr(self, name)))
        for name in ("eps", "L0", "optimal_value", "radius"):
            if getattr(self, name) is not None:
                self._normalise(name, _real(name, getattr(self, name)))
        for name in ("eps", "L0", "radius", "max_violation"):
            value = getattr(self, name)
            if value is not None and value <= 0:
                raise ValueError(f"{name} must be positive, got {value}")
        if not 0 <= self.rtol < 1:
            raise ValueError(f"rtol must be at least 0 and below 1, got {self.rtol}")
        if self.memory != "auto":
            self._normalise("memory", whole('memory, unless "auto",', self.memory, 0))

    def _check_switches(self) -> None:
        self._normalise("smoothing", _switch("smoothing", self.smoothing))
        if self.restart is not None:
            self._normalise("restart", _switch("restart", self.restart))
        if self.stochastic not in (True, False, "auto"):
            raise TypeError(f'stochastic must be True, False or "auto", got {self.stochastic!r}')
        if self.stochastic != "auto":
            self._normalise("stochastic", bool(self.stochastic))

    def _check_method(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise ValueError(
                f'method must be "auto", "restarted" or "textbook", got {self.method!r}'
            )
        contradictions = _contradictions(self.method, vars(self))
        if contradictions:
            name, reason = next(iter(contradictions.items()))
            raise ValueError(
                f'{name}={getattr(self, name)} contradicts method="{self.method}", which {reason}'
            )

    def _normalise(self, name: str, value: Any) -> None:
        """Replace an argument by its plain Python value. Only the constructor may call this."""
        object.__setattr__(self, name, value)

    def revised(self, **changes: Any) -> Options:
        """A copy with these changes. Kept values that contradict the method get their defaults."""
        values = vars(self) | changes
        for name in _contradictions(values["method"], values).keys() - changes.keys():
            values[name] = None if name == "restart" else "auto"
        return Options(**values)

    @property
    def paper_only(self) -> bool:
        """Whether the paper's step is the only kind that may be taken."""
        return self.method != "auto"

    @property
    def first_L(self) -> float | None:
        """The first smoothness estimate, or None to take it from the first gradient."""
        if self.L0 is None and self.method == "textbook":
            return TEXTBOOK_L0
        return self.L0

    @property
    def detects_batches(self) -> bool:
        """Whether a closure that keeps changing gets stochastic steps."""
        return self.stochastic == "auto" and not self.paper_only

    @property
    def may_sample(self) -> bool:
        """Whether the first steps must allow for batches.

        They need not under ``restart=False`` or ``memory=0``, which spell the paper's algorithms.
        """
        return self.detects_batches and self.restart is not False and self.memory != 0

    def target(self, objective: float, floor: float) -> float:
        """The accuracy to reach. ``floor`` stands in for ``eps`` if only ``rtol`` was given."""
        eps = self.eps
        if eps is None:
            eps = floor if self.rtol else DEFAULT_EPS
        return max(eps, self.rtol * abs(objective))

    def budget(self, bytes_per_cut: int) -> int:
        """The bytes that ``memory`` stands for."""
        return self.memory * bytes_per_cut if isinstance(self.memory, int) else AUTO_BYTES

    def capacity(self, bytes_per_cut: int) -> int:
        """How many cuts to keep: none, or at least ``MIN_CUTS``."""
        if self.stochastic is True or self.method == "textbook":
            return 0
        if isinstance(self.memory, int):
            return max(self.memory, MIN_CUTS) if self.memory else 0
        cuts = min(AUTO_CUTS, AUTO_BYTES // max(bytes_per_cut, 1))
        return cuts if cuts >= MIN_CUTS else 0
