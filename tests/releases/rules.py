"""Decides whether a program's result is worse than it was under a release."""

import math
import re
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

# A loss may rise by this share of its size, since few programs run to the optimum. Raising it
# lets larger regressions pass.
RELATIVE_SLACK = 0.05

# A loss may also rise by this much, which is the default target. It matters near a loss of zero.
ABSOLUTE_SLACK = 1e-6

# "inf" also matches the outcome "infeasible", where the objective means nothing.
DECIMAL = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?|-?\d+e[-+]\d+|nan|inf")


class Result(NamedTuple):
    """What one program did under one version."""

    text: str  # what it returned, or the exception that it raised
    warnings: list[str]  # the messages of its UFGMWarnings
    raised: bool


class Change(Enum):
    """The ways in which a result can get worse."""

    RAISES = "raises"
    LOST_CERTIFICATE = "lost a certificate"
    HIGHER_LOSS = "has a higher loss"
    OTHER_ANSWER = "gives another answer"
    WARNS = "warns"


class Difference(NamedTuple):
    release: str
    program: str
    change: Change


class Accepted(NamedTuple):
    """One change that is no break, in these programs and since each of these releases."""

    change: Change
    programs: list[str]
    releases: list[str]
    reason: str

    def differences(self) -> set[Difference]:
        return {
            Difference(release, program, self.change)
            for release in self.releases
            for program in self.programs
        }


class Verdict(NamedTuple):
    breaks: list[Difference]  # found, and not accepted
    obsolete: list[Difference]  # accepted, and not found


def loss_in(text: str) -> float | None:
    """The first decimal number in a result, which the programs make a loss."""
    match = DECIMAL.search(text)
    return float(match[0]) if match else None


def is_higher(old: float, new: float | None) -> bool:
    """Whether a loss has risen beyond the slack. A missing or NaN loss is worse than any number."""
    if not math.isfinite(old):
        return False
    if new is None or math.isnan(new):
        return True
    return new > old + RELATIVE_SLACK * abs(old) + ABSOLUTE_SLACK


def changes_for_the_worse(old: Result, new: Result) -> list[Change]:
    """All of them, so that an accepted change cannot hide another."""
    if old.raised:
        return []
    if new.raised:
        return [Change.RAISES]
    changes = []
    if new.text.count("certified") < old.text.count("certified"):
        changes.append(Change.LOST_CERTIFICATE)
    old_loss = loss_in(old.text)
    if old_loss is None:
        if new.text != old.text:
            changes.append(Change.OTHER_ANSWER)
    elif is_higher(old_loss, loss_in(new.text)):
        changes.append(Change.HIGHER_LOSS)
    if new.warnings and not old.warnings:
        changes.append(Change.WARNS)
    return changes


def judge(
    release: str, old: dict[str, Result], new: dict[str, Result], accepted: Iterable[Accepted]
) -> Verdict:
    """Compare the programs in ``new`` with the release's results for them."""
    found = [
        Difference(release, program, change)
        for program in new
        for change in changes_for_the_worse(old[program], new[program])
    ]
    expected = {
        difference
        for entry in accepted
        for difference in entry.differences()
        if difference.release == release and difference.program in new
    }
    return Verdict(
        breaks=[difference for difference in found if difference not in expected],
        obsolete=sorted(expected.difference(found), key=str),
    )
