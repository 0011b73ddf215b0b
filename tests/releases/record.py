"""Runs programs under the ``torch_ufgm`` that is first on the path, and writes their results.

``compare.py`` starts this in a process of its own for each version:

    python -m releases.record PACKAGE_ROOT RESULTS_FILE [PROGRAM ...]
"""

import json
import sys
import warnings
from pathlib import Path

import torch

import torch_ufgm

from releases.programs import PROGRAMS
from releases.rules import Result


def run(program) -> Result:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = str(program())
            raised = False
        except Exception as error:
            text = f"raised {error!r}"
            raised = True
    ours = [str(each.message) for each in caught if each.category is torch_ufgm.UFGMWarning]
    return Result(text, ours, raised)


def main(package_root: str, results_file: str, *names: str) -> None:
    if not Path(torch_ufgm.__file__).resolve().is_relative_to(Path(package_root).resolve()):
        sys.exit(f"torch_ufgm came from {torch_ufgm.__file__}, not from {package_root}")
    if unknown := set(names) - PROGRAMS.keys():
        sys.exit(f"there is no program called {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)  # rounding, and so the results, would depend on the number of cores
    results = {name: run(PROGRAMS[name])._asdict() for name in names or PROGRAMS}
    Path(results_file).write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
