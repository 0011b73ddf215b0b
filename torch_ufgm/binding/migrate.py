"""Brings checkpoints of earlier format versions up to the present one, a version at a time.

Only a snapshot's plain numbers and its ``own`` tensors change. The parameters' states are the same
in every version. The strings here are keys of the formats. The ``SECTION`` and ``KEYS`` of the
parts in ``method/`` say which attribute each present key stands for.
"""

from __future__ import annotations

import math
from typing import Any

from .snapshot import Snapshot

Section = dict[str, Any]  # plain values, or further sections, by key

# The roughness given to a run of version 1, which measured none. It keeps the paper's step in the
# lead until the calls show that F is smooth. Raising it takes more such calls.
ASSUMED_ROUGHNESS = 0.5

# The room for L-BFGS pairs given to a run of version 2 whose store was not full, and so does not
# show its capacity. Raising it lets that run keep more pairs.
ASSUMED_PAIR_CAPACITY = 40


def migrated(numbers: Section, own: dict[str, Any], version: int) -> Snapshot:
    """A snapshot of the present version. ``numbers`` may be edited, but ``own`` is not."""
    own = dict(own)
    if version == 1:
        numbers = _from_version_1(numbers)
    if version <= 2:
        _upgrade_version_2(numbers, own)
    if version <= 3:
        _upgrade_version_3(numbers, own)
    return Snapshot(numbers, own=own)


def _from_version_1(old: Section) -> Section:
    """The numbers of version 2, which has a section for the run."""
    unchanged = ("options", "status", "precision", "anchored", "problem")
    new = {key: old[key] for key in unchanged if key in old}
    if "ledger" in old:
        new["tally"] = old["ledger"]
        new["beliefs"] = old["ledger"]
    if "found" in old:
        new["run"] = _run_from_version_1(old)
    return new


def _run_from_version_1(old: Section) -> Section:
    found = old["found"]
    restarts = old["restarts"]
    progress = old["progress"]
    run = {
        "y": old["y"] | {"cut": old["cut"]},
        "epoch": old["epoch"] | {"model": old["model"]},
        "ending": {"cold": False},
        "descent": {"begun": progress["begun"]},
        "epochs": {"scale": found["scale"], "L0": found["L0"], "first_F": found["witness_F"]},
        "restarts": restarts | {"weight": restarts["reach"]},
        "evidence": {"roughness": ASSUMED_ROUGHNESS},
        # The bound stands as it was. Noise is measured anyway before the run ends on it.
        "accuracy": found | {"slack": found["negligible"], "measured": True},
        "proof": {"bound": found["lower_bound"], "tried_at": found["certified_at"]},
        "progress": progress | {"aim": progress["eps"]},
    }
    if "memory" in old:  # its Gram matrices had another layout, and are computed afresh
        run["memory"] = {key: value for key, value in old["memory"].items() if key != "gram"}
    return run


def _upgrade_version_2(numbers: Section, own: dict[str, Any]) -> None:
    """Change both arguments, in place, to those of version 3."""
    status = numbers["status"]
    max_violation = numbers["options"].get("max_violation", math.inf)
    status["feasible"] = status.get("violation", 0.0) <= max_violation
    run = numbers.get("run")
    if run:
        _upgrade_steps(run)
        _upgrade_multipliers(run, own)
        _upgrade_allowances(run)
        _upgrade_constraints(run, own)


def _upgrade_steps(run: Section) -> None:
    """Name the leading kind of step, and the capacity of L-BFGS. Version 2 only implies them."""
    search = run.get("search", {})
    is_searching = "point" in search
    if run.get("smoother", {}).get("active"):
        run["descent"]["leader"] = "multipliers"
    elif is_searching:
        run["descent"]["leader"] = "quasi_newton"
    else:
        run["descent"]["leader"] = "paper"
    if is_searching:
        stored_pairs = len(search["inverse"])
        is_full = search["pairs"] > stored_pairs
        search["capacity"] = stored_pairs if is_full else ASSUMED_PAIR_CAPACITY


def _upgrade_multipliers(run: Section, own: dict[str, Any]) -> None:
    """Collect the multipliers' state in one section, and their tensors in one entry per term."""
    smoother = run.get("smoother", {})
    multipliers = run.setdefault("multipliers", {})
    multipliers["misfits"] = smoother.get("strikes", 0)
    multipliers["moved"] = smoother.get("stale", False)
    multipliers["entries"] = run["descent"].get("kinks", 0.0)
    centers = own.pop("centers", [])
    spreads = own.pop("spreads", [])
    own["terms"] = [
        {"center": center, "spread": spread, "alpha": center, "signed": center.amin() < 0}
        for center, spread in zip(centers, spreads, strict=True)
    ]


def _upgrade_allowances(run: Section) -> None:
    """Merge the two allowances for hidden rounding, and mark the constraints' checksums unknown."""
    accuracy = run["accuracy"]
    accuracy["hidden"] = max(accuracy.get("hidden", 0.0), run["proof"].get("interim", 0.0))
    # Version 2 took no such checksums, and no comparison with NaN shows a change.
    accuracy["witness_level"] = math.nan
    for point in (run["y"], run.get("search", {}).get("point", {})):
        point.setdefault("named", {})["level"] = math.nan


def _upgrade_constraints(run: Section, own: dict[str, Any]) -> None:
    """Convert the constraints' sizes to row norms, and their penalty weights to match.

    In version 2 all rows of a constraint have one size, and one penalty weight ("price") that is
    in units of the objective.
    """
    multipliers = run["multipliers"]
    length = run["epochs"]["scale"]
    unit = multipliers.get("unit", 0.0)
    rows = {key: multipliers[key] for key in ("promised", "shapes") if key in multipliers}
    rows["length"] = length
    rows["slope"] = unit / length
    run["rows"] = rows
    run["prices"] = {"stale": run.get("pricing", {}).get("stale", False)}
    sizes = {index: size.nan_to_num(1.0) for index, size in own.pop("sizes", {}).items()}
    weights = own.pop("prices", {})
    own["row norms"] = {index: size / length for index, size in sizes.items()}
    own["row prices"] = {index: weight * unit / sizes[index] for index, weight in weights.items()}


def _upgrade_version_3(numbers: Section, own: dict[str, Any]) -> None:
    """Change ``numbers``, in place, to those of version 4.

    Version 3 knows a kink by its position in the closure, and has not tested its reading. Its kinks
    get a signature that no call has. The next step makes the tests, which find the true signatures.
    A run that had ended keeps its estimated gap, until the next step examines its result.
    """
    run = numbers.get("run")
    if not run:
        return
    gain_left = numbers["status"].get("estimated_gap", math.inf)
    run["examination"] = {
        "finding": "UNCHECKED",
        "gain_left": gain_left,
    }
    reading = run.get("reading", {})
    kinks = [
        [name.strip("_"), shape, f"call {position}", 1, entries, True]
        for position, name, shape, entries in reading.get("sites", [])
    ]
    run["reading"] = {
        "kinks": kinks,
        "support": 0,
        "obstacles": [],
        "allowed": reading.get("allowed", True),
        "untested": bool(kinks) or "penalty" in own,
    }
