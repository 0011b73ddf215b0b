"""Holds what has been recognised in a closure, and decides how each of its calls is watched.

The first call of a run is read. Whatever it shows to recognise is tested before it is used.
Later calls get the kinks named, and the oracle subtracts the penalty that has become a hook. The
closure itself is never changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..method.composite import Composite
from ..method.oracle.call import current
from ..method.oracle.evaluator import OutOfBudget
from ..method.oracle.protocols import Oracle
from ..method.saved import Record
from . import explanations
from .failures import attempt, logger, reported
from .findings import Findings, choose, holds_in
from .graph import Parameters
from .notes import Signature, Site
from .penalties.hooks import join
from .penalties.penalty import Penalty, same_penalty
from .reading import Reading, Support
from .verification import Refuted, Verifier
from .watching.compiled import passed_through_compiler
from .watching.namer import Namer
from .watching.recorder import recording

# The calls that a budget must have left for the tests to begin: their usual four, and one to
# evaluate the start again. Raising it leaves more small budgets to the closure as it is written.
LEAST_CALLS = 5


class Reader:
    """What is recognised in one optimizer's closure.

    Args:
        params: The trainable parameters.
        given: Ψ as the user's hooks make it up.
        switched_off: Why the closure is not to be read, or "" if it is.
        names_kinks: Whether the run can make use of named kinks.
    """

    def __init__(
        self, params: Sequence[Tensor], given: Composite, switched_off: str, names_kinks: bool
    ) -> None:
        self.parameters = Parameters(params)
        self.given = given
        self.names_kinks = names_kinks
        self.untested = False  # the tests are still to be made, in ``retest``
        self.changed = False  # the last call that was read did not have the penalty in force
        self._switched_off = switched_off
        self._refutation = ""  # why the findings did not hold around a result
        self._is_due = False  # the next call is to be read
        self._reading: Reading | None = None  # of the running call, or else of the last one read
        self._is_reading = False  # the running call is being read
        self._findings = Findings(given, obstacles=(explanations.NOT_STARTED,))
        self._descriptions: list[str] = []  # of the findings. Making them waits for the device

    @property
    def allowed(self) -> bool:
        return not self._switched_off

    @property
    def found(self) -> bool:
        return self._findings.found

    @property
    def entries(self) -> int:
        return self._findings.entries

    @property
    def penalty(self) -> Penalty | None:
        return self._findings.penalty

    @property
    def space(self) -> Composite:
        return self._findings.space

    def __str__(self) -> str:
        return "; ".join(self._descriptions)

    def explanation(self) -> str:
        obstacles = [self._switched_off] if self._switched_off else self._findings.obstacles
        return explanations.report(self._descriptions, obstacles)

    def forget(self) -> None:
        self._adopt(Findings(self.given))
        self.untested = False
        self.changed = False

    def disallow(self) -> None:
        """The run has contradicted the findings. Later runs take the closure as it is written."""
        advice = self._refutation or explanations.BY_HAND
        self._switched_off = f"{explanations.CONTRADICTED} {advice}"

    def read_next_call(self) -> None:
        self._is_due = self.allowed
        self._reading = None
        self.changed = False

    def watching(self) -> AbstractContextManager[Any]:
        """A block around the next closure call."""
        self._is_reading = self._is_due
        self._is_due = False
        if self._is_reading:
            self._reading = Reading(self.parameters, thorough=False)
            return recording(self._reading)
        record = current()
        if self._findings.sites and record and record.smoothed:
            return Namer(self._findings.sites, self.parameters.tensors)
        return nullcontext()

    def may_have_caused(self, error: Exception) -> bool:
        """Whether the call that raised this is to be repeated unwatched. If so, reading ends.

        Compiled code runs eagerly while it is read, and some of it cannot, such as ``torch.cond``.
        """
        if not (self._is_reading and passed_through_compiler(error)):
            return False
        self._switched_off = explanations.COMPILED
        self._reading = None
        return True

    def conclude(self, loss: Tensor) -> None:
        """End the closure call, which has returned this loss."""
        reading = self._reading
        record = current()
        if not (self._is_reading and reading and record):
            return
        reading.finish(loss, record.factor)
        record.multipliers.note_loss_scale(unscaled=not reading.obstacle)
        if self.found:
            self._reading = None
            self.changed = not attempt(holds_in, reading, self._findings, self.given)

    def establish(self, oracle: Oracle, x: Tensor, also_at: Sequence[Tensor] = ()) -> None:
        """Test what the call at x has shown, around x and ``also_at`` those, and take it up."""
        reading = self._reading
        self._reading = None
        if reading is None:
            return
        if not oracle.alone:  # the first call may only just have shown the other processes
            self._switched_off = explanations.SEVERAL_PROCESSES
            return
        hoped = attempt(choose, reading, reading.support, self.given, self.names_kinks)
        if hoped and not (hoped.found or reading.losses.has_tie):
            self._adopt(hoped)
            return
        findings = self._tested(oracle, x, also_at)
        if findings and findings.found and not attempt(holds_in, reading, findings, self.given):
            findings = Findings(self.given, obstacles=(explanations.PENALTY_VARIES,))
        self.untested = findings is None
        self._adopt(findings or Findings(self.given, obstacles=(explanations.NO_BUDGET,)))
        if self.found:
            logger.info("UFGM recognised in the closure: %s.", self)

    def retest(self, oracle: Oracle, x: Tensor) -> bool:
        """Make the tests that are still due. Returns whether the run can go on as it is."""
        findings = self._tested(oracle, x)
        if findings is None:
            return True
        self.untested = False
        if findings.entries != self.entries or not same_penalty(findings.penalty, self.penalty):
            return False
        self._adopt(replace(findings, space=self.space, penalty=self.penalty))
        return True

    def confirm(self, oracle: Oracle, y: Tensor) -> bool:
        """Whether the findings hold around y, where they are about to back a certificate."""
        if not self.found:
            return True
        try:
            self._verifier(oracle).confirm(y, self._findings)
        except Refuted as reason:
            self._refutation = str(reason)
            return False
        except Exception as error:
            self._refutation = reported(error)
            return False
        return True

    def shows_convexity(self, oracle: Oracle, y: Tensor) -> bool:
        """Whether the rules show that the loss is convex, by a reading that has been tested.

        A reading in which nothing was found has not been tested, so that is done here, around y.
        """
        if self._findings.support is not Support.CONVEX or self.untested:
            return False
        return self.found or bool(attempt(self._verifier(oracle).shows_convexity, y))

    def _verifier(self, oracle: Oracle) -> Verifier:
        return Verifier(oracle, self.parameters, self.given, self.names_kinks)

    def _tested(self, oracle: Oracle, x: Tensor, also_at: Sequence[Tensor] = ()) -> Findings | None:
        """What the tests bear out. None if the budget has too few calls left for them."""
        if oracle.limit - oracle.evaluations < LEAST_CALLS:
            return None
        try:
            findings = self._verifier(oracle).establish(x, also_at)
        except OutOfBudget:
            return None
        except Refuted as reason:
            findings = Findings(self.given, obstacles=(str(reason),))
        except Exception as error:
            findings = Findings(self.given, obstacles=(reported(error),))
        return findings if oracle.evaluations < oracle.limit else None

    def _adopt(self, findings: Findings) -> None:
        self._findings = findings
        self._descriptions = list(findings.descriptions())

    def save(self, record: Record) -> None:
        findings = self._findings
        numbers = {
            "kinks": [[*signature, *site] for signature, site in findings.sites.items()],
            "support": int(findings.support),
            "obstacles": list(findings.obstacles),
            "allowed": self.allowed,
            "untested": self.untested,
        }
        record.numbers["reading"] = numbers
        if findings.penalty:
            findings.penalty.save(numbers, record.own)

    def load(self, record: Record) -> None:
        numbers = record.numbers["reading"]
        if self.allowed and not numbers["allowed"]:
            self.disallow()
        self.untested = numbers["untested"]
        sites = {
            Signature(spelling, tuple(shape), source): Site(*site)
            for spelling, shape, source, *site in numbers["kinks"]
        }
        penalty = Penalty.restored(numbers, record.own, self.parameters.sizes)
        space = join(self.given, penalty).space if penalty else self.given
        support = Support(numbers["support"])
        self._adopt(Findings(space, penalty, sites, support, tuple(numbers["obstacles"])))
