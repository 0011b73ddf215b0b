"""The rules by which ``make test-releases`` calls a result worse, and its accepted differences."""

import pytest

from releases.accepted import ACCEPTED, RELEASES
from releases.programs import PROGRAMS
from releases.rules import Accepted, Change, Difference, Result, changes_for_the_worse, judge

RAISED = Result("raised TypeError()", [], raised=True)


def returned(text, *warnings):
    return Result(text, list(warnings), raised=False)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("certified n=50 obj=0.50", "certified n=90 obj=0.52", []),
        ("stalled n=50 obj=0.50", "certified n=50 obj=0.40", []),
        ("certified n=50 obj=0.50", "stalled n=50 obj=0.50", [Change.LOST_CERTIFICATE]),
        ("certified 0.5, certified", "certified 0.5, budget", [Change.LOST_CERTIFICATE]),
        ("certified 0.50", "budget 0.53", [Change.LOST_CERTIFICATE, Change.HIGHER_LOSS]),
        ("-1.0", "-0.96", []),
        ("-1.0", "-0.94", [Change.HIGHER_LOSS]),
        ("1.5e-09", "9e-07", []),
        ("0.76", "1e+23", [Change.HIGHER_LOSS]),
        ("0.76", "nan", [Change.HIGHER_LOSS]),
        ("0.76", "None", [Change.HIGHER_LOSS]),
        ("nan", "0.76", []),
        ("stalled obj=0.5", "infeasible obj=0.4", [Change.HIGHER_LOSS]),
        ("infeasible obj=0.5", "infeasible obj=0.9", []),
        ("ValueError", "ValueError", []),
        ("ValueError", "no error", [Change.OTHER_ANSWER]),
    ],
)
def test_what_a_program_returns(old, new, expected):
    assert changes_for_the_worse(returned(old), returned(new)) == expected


def test_an_exception_counts_only_if_it_is_new():
    assert changes_for_the_worse(returned("0.5"), RAISED) == [Change.RAISES]
    assert changes_for_the_worse(RAISED, RAISED) == []
    assert changes_for_the_worse(RAISED, returned("nan", "a warning")) == []


def test_a_warning_counts_only_if_there_was_none():
    assert changes_for_the_worse(returned("0.5"), returned("0.5", "new")) == [Change.WARNS]
    assert changes_for_the_worse(returned("0.5", "old"), returned("0.5", "reworded")) == []


def test_an_accepted_difference_covers_one_change_since_its_own_releases():
    accepted = [Accepted(Change.WARNS, ["fit"], ["first"], "The warning is true.")]
    old = {"fit": returned("0.5")}
    warns = {"fit": returned("0.5", "a warning")}
    also_rises = {"fit": returned("0.9", "a warning")}
    assert judge("first", old, warns, accepted) == ([], [])
    assert judge("second", old, warns, accepted).breaks == [("second", "fit", Change.WARNS)]
    assert judge("first", old, also_rises, accepted).breaks == [
        ("first", "fit", Change.HIGHER_LOSS)
    ]


def test_an_accepted_difference_that_is_gone_is_reported_if_its_program_ran():
    accepted = [Accepted(Change.WARNS, ["fit", "not_run"], ["first"], "The warning is true.")]
    results = {"fit": returned("0.5")}
    verdict = judge("first", results, results, accepted)
    assert verdict == ([], [Difference("first", "fit", Change.WARNS)])


def test_the_accepted_differences_name_real_programs_and_releases():
    for entry in ACCEPTED:
        assert set(entry.programs) <= PROGRAMS.keys()
        assert set(entry.releases) <= set(RELEASES)
        assert entry.reason
