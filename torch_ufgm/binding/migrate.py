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


def migrated(host: Host, version: int) -> Host:
    return _from_1(host) if version == 1 else host
