"""Runs ``programs/`` under each release and under this checkout, and fails on what got worse.

``make test-releases`` runs them all. To run some:

    PYTHONPATH=tests python -m releases.compare [PROGRAM ...]

It needs the git history. A program that raises under a release is skipped for that release. A
release's results are kept in ``.releases_cache/``, so later runs take only the checkout's time.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from releases.accepted import ACCEPTED, RELEASES
from releases.rules import Change, Difference, Result, judge
from support.paths import ROOT

HERE = Path(__file__).parent
CACHE = ROOT / ".releases_cache"

# The most characters of a result that are printed. Raising it shows more of long exceptions.
WIDTH = 150

Results = dict[str, Result]


def record(package_root: Path, results_file: Path, names: Sequence[str] = ()) -> None:
    """Run the programs in a new process, on the package in ``package_root``."""
    subprocess.run(
        [sys.executable, "-m", "releases.record", package_root, results_file, *names],
        cwd=HERE.parent,
        env=os.environ | {"PYTHONPATH": str(package_root)},
        check=True,
    )


def read(results_file: Path) -> Results:
    saved = json.loads(results_file.read_text())
    return {name: Result(**fields) for name, fields in saved.items()}


def cache_file(commit: str) -> Path:
    """Where a release's results belong, for the present programs and version of torch."""
    digest = hashlib.sha256()
    for source in [HERE / "record.py", *sorted((HERE / "programs").glob("*.py"))]:
        digest.update(source.read_bytes())
    return CACHE / f"{commit}-torch{version('torch')}-{digest.hexdigest()[:12]}.json"


def results_of_release(commit: str) -> Results:
    results_file = cache_file(commit)
    if not results_file.exists():
        print(f"Running the programs under {commit}", flush=True)
        CACHE.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "release.tar")
            export = ["git", "archive", "--output", archive, commit, "torch_ufgm"]
            subprocess.run(export, cwd=ROOT, check=True)
            subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)
            record(Path(folder), results_file)
    return read(results_file)


def results_of_checkout(names: Sequence[str]) -> Results:
    print("Running the programs under the checkout", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        results_file = Path(folder, "results.json")
        record(ROOT, results_file, names)
        return read(results_file)


def print_break(difference: Difference, old: Result, new: Result) -> None:
    print(f"  {difference.program} {difference.change.value}")
    print(f"      was {old.text[:WIDTH]}")
    print(f"      now {new.text[:WIDTH]}")
    if difference.change is Change.WARNS:
        print(f"      and {new.warnings[0][:WIDTH]}")


def compare_with(release: str, new: Results) -> bool:
    """Print what has changed since a release, and return whether nothing broke."""
    old = results_of_release(release)
    verdict = judge(release, old, new, ACCEPTED)
    broken = {difference.program for difference in verdict.breaks}
    compared = [name for name in new if not old[name].raised]
    print(f"\nSince {release}: {len(broken)} worse, of {len(compared)} programs that ran under it")
    for difference in verdict.breaks:
        print_break(difference, old[difference.program], new[difference.program])
    for difference in verdict.obsolete:
        print(f"  No longer true, in accepted.py: {difference.program} {difference.change.value}")
    return not broken


def main(names: Sequence[str]) -> None:
    new = results_of_checkout(names)
    passed = [compare_with(release, new) for release in RELEASES]
    if not all(passed):
        sys.exit("Mend each break. If one is no break, add it to accepted.py with its reason.")


if __name__ == "__main__":
    main(sys.argv[1:])
