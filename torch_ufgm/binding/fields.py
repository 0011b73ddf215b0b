"""The host half of a checkpoint: every key of its JSON, and the attribute that it stands for.

The keys are the format, and attributes may be renamed freely. Changing a key, or what it means,
takes a new version and a step in ``migrate.py``.
"""

from __future__ import annotations

import copy
from typing import Any

Table = dict[str, str]  # from a key to its attribute


def _table(*keys: str, **renamed: str) -> Table:
    return {key: key for key in keys} | renamed


OPTIONS = _table(
    "eps",
    "rtol",
    "L0",
    "memory",
    "restart",
    "optimal_value",
    "radius",
    "stochastic",
    "smoothing",
    "max_violation",
)
STATUS = _table(
    *("iteration", "evaluations", "objective", "lower_bound", "gap", "L", "restarts"),
    *("backtracks", "outcome", "estimated_gap", "target", "violation"),
)
TALLY = _table("iteration", "restarts", "backtracks", "warned")
BELIEFS = _table("convex", "convex_domain", "wary")

# A run. Points, cuts and epochs are immutable, so their keys are passed to their constructors.
POINT = _table("F", "psi", "steepness")
NAMED = _table("shortfall", "charge", "penalty", "faults", "pinched", "violation", "loss")
CUT = _table("offset", "error")
EPOCH = _table("eps", "L", "A", "travelled", "steps")
ENDING = _table("cold", "blocked")
EPOCHS = _table("scale", "L0", "first_F", "monotone")
DESCENT = _table("begun", "comeback", "kinks")
RESTARTS = _table("start", "weight", "steps", "early_A", "early_gain")
EVIDENCE = _table("overshoot", "clamped", "roughness", "failures")
ACCURACY = _table("witness_F", "witnessed", "slack", "noise", "measured", "hidden")
PROOF = _table("begun", "tried_at", "probed_at", "interim", bound="best")
PROGRESS = _table(
    "begun",
    "marked",
    "first",
    "objective",
    "gap",
    "aim",
    "promised",
    "retried",
    "retried_at",
    "history",
)
MEMORY = _table("count", "limit", "clock", "newest", "caution", "allowance")
PER_CUT = _table("offsets", "errors", "last_used", "weights", "proof_weights", "stale")
SEARCH = _table("stretch", "outlook", "L", "stride", "boldness")
SMOOTHER = _table(
    "active", "stale", "begun", "steps", "first_gradient", "first_shortfall", "setbacks", "strikes"
)
MULTIPLIERS = _table("sigma", "unit", "complete", "regauge", "promised", "shapes")
PRICING = _table("stale", "record", "eased", "futile")
GUARD = _table("offset", "error", "A", "L", "calls")

# Stochastic steps, in place of a run.
SAMPLER = _table("steps", "answer", "agreements")
SAMPLER_NUMBERS = _table("r", "loss", "skipped")  # these may live on the device


def taken(source: Any, table: Table) -> dict[str, Any]:
    return {key: copy.copy(getattr(source, name)) for key, name in table.items()}


def named(saved: dict[str, Any], table: Table) -> dict[str, Any]:
    """What was saved, by attribute. A key that an older version lacks keeps its default."""
    return {name: copy.copy(saved[key]) for key, name in table.items() if key in saved}


def put(target: Any, saved: dict[str, Any], table: Table) -> None:
    for name, value in named(saved, table).items():
        setattr(target, name, value)
