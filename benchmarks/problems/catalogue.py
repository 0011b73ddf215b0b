"""Every problem of the suite by name, and its optimal value."""

import json
import os
from pathlib import Path

from common.files import optima
from problems.convex import PROBLEMS
from problems.named import NAMED
from problems.svm_sets import SETS

CASES = PROBLEMS | NAMED | (SETS if "TORCH_UFGM_DATA" in os.environ else {})
# The same closures, with nothing recognised in them.
CASES |= {name.replace("+named", "+black_box"): PROBLEMS[name.split("+")[0]] for name in NAMED}
CASES |= {name.replace("+inside", "+black_box"): CASES[name] for name in CASES if "+inside" in name}


def optimum(name):
    if "/" in name:
        objective, data = name.split("/")
        return optima(objective.split("+")[0])[data]
    return json.loads(Path(__file__).with_name("optima.json").read_text())[name.split("+")[0]][
        "value"
    ]
