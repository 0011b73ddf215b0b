"""Older checkpoints' JSON, brought up to the present version. Their tensors need no change."""

from __future__ import annotations

from typing import Any

Host = dict[str, Any]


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


def _from_2(host: Host) -> Host:
    if run := host.get("run"):
        smoother = run.get("smoother", {})
        searching = "quasi_newton" if "point" in run.get("search", {}) else "paper"
        run["descent"]["leader"] = "multipliers" if smoother.get("active") else searching
        run.setdefault("multipliers", {}).update(
            misfits=smoother.get("strikes", 0),
            moved=smoother.get("stale", False),
            entries=run["descent"].get("kinks", 0.0),
        )
    return host


def migrated(host: Host, version: int) -> Host:
    for step in (_from_1, _from_2)[version - 1 :]:
        host = step(host)
    return host
