"""Older checkpoints, brought up to the present version. The parameters' states need no change."""

from __future__ import annotations

import math
from typing import Any

Host = dict[str, Any]  # the JSON
Own = dict[str, Any]  # the tensors beside it


def _from_1(old: Host) -> Host:
    new: Host = {
        key: old[key]
        for key in ("options", "status", "precision", "anchored", "problem")
        if key in old
    }
    if "ledger" in old:
        new["tally"] = new["beliefs"] = old["ledger"]
    if "found" not in old:
        return new
    found, restarts, progress = old["found"], old["restarts"], old["progress"]
    new["run"] = {
        "y": old["y"] | {"cut": old["cut"]},
        "epoch": old["epoch"] | {"model": old["model"]},
        "ending": {"cold": False},
        "descent": {"begun": progress["begun"]},
        "epochs": {
            "scale": found["scale"],
            "L0": found["L0"],
            "first_F": found["witness_F"],
        },
        "restarts": restarts | {"weight": restarts["reach"]},
        "evidence": {"roughness": 0.5},  # the cuts lead, until they find F smooth
        # The bound stands as it was. Noise is measured anyway before the run ends on it.
        "accuracy": found | {"slack": found["negligible"], "measured": True},
        "proof": {"bound": found["lower_bound"], "tried_at": found["certified_at"]},
        "progress": progress | {"aim": progress["eps"]},
    }
    if "memory" in old:  # its Gram matrices had another layout, and are computed afresh
        new["run"]["memory"] = {key: value for key, value in old["memory"].items() if key != "gram"}
    return new


def _from_2(host: Host, own: Own) -> None:
    allowed = host["options"].get("max_violation", math.inf)
    host["status"]["feasible"] = host["status"].get("violation", 0.0) <= allowed
    if not (run := host.get("run")):
        return
    smoother, old = run.get("smoother", {}), run.setdefault("multipliers", {})
    searching = "quasi_newton" if "point" in run.get("search", {}) else "paper"
    run["descent"]["leader"] = "multipliers" if smoother.get("active") else searching
    if "point" in (search := run.get("search", {})):  # a full store of pairs shows its capacity
        search["capacity"] = (
            len(search["inverse"]) if search["pairs"] > len(search["inverse"]) else 40
        )
    old["misfits"], old["moved"] = smoother.get("strikes", 0), smoother.get("stale", False)
    old["entries"] = run["descent"].get("kinks", 0.0)
    own["terms"] = [
        {"center": center, "spread": spread, "alpha": center, "signed": center.amin() < 0}
        for center, spread in zip(own.pop("centers", []), own.pop("spreads", []), strict=True)
    ]
    hidden = run["accuracy"].get("hidden", 0.0), run["proof"].get("interim", 0.0)
    run["accuracy"]["hidden"] = max(hidden)
    # The constraints' checksums were not taken, and no comparison with NaN shows a change.
    run["accuracy"]["witness_level"] = math.nan
    for point in (run["y"], run.get("search", {}).get("point", {})):
        point.setdefault("named", {})["level"] = math.nan
    # All rows of a constraint had one size and one price, which was in units of the objective.
    length, unit = run["epochs"]["scale"], old.get("unit", 0.0)
    run["rows"] = {key: old[key] for key in ("promised", "shapes") if key in old}
    run["rows"] |= {"length": length, "slope": unit / length}
    run["prices"] = {"stale": run.get("pricing", {}).get("stale", False)}
    sizes = {place: size.nan_to_num(1.0) for place, size in own.pop("sizes", {}).items()}
    own["row norms"] = {place: size / length for place, size in sizes.items()}
    own["row prices"] = {k: price * unit / sizes[k] for k, price in own.pop("prices", {}).items()}


def migrated(host: Host, own: Own, version: int) -> tuple[Host, Own]:
    host, own = _from_1(host) if version == 1 else host, dict(own)
    if version <= 2:
        _from_2(host, own)
    return host, own
