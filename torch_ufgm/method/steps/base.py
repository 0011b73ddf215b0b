"""What a kind of step must offer, and what it may use."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, TypeVar

from torch import Tensor

from ..composite import Composite
from ..context import Context
from ..iterate import Iterate
from ..oracle.call import Mode
from ..oracle.point import Cut, Point
from ..saved import Saved, keys

Part = TypeVar("Part")


class Reason(Enum):
    """Why another kind of step might lead."""

    NONE = auto()  # the leader would go on
    START = auto()  # nothing is known against a smooth F
    SMOOTH = auto()  # F has turned out smooth near y
    NONCONVEX = auto()  # cuts cannot be trusted
    KINKS = auto()  # the cuts have not pinned down all the kinks
    ROUGH = auto()  # a quadratic model fails, or is not needed for the kinks that are left


class Tangent(NamedTuple):
    """A point near the minimiser of a smooth or smoothed F. Its own cut gives a bound."""

    point: Point
    diagonal: Tensor  # an estimate of the inverse Hessian's
    mode: Mode  # of the calls that see that F
    room: Tensor | None = None  # how far each entry can move before that Hessian jumps, if known


class Mix(NamedTuple):
    """A weighted mean of cuts, which is the minimiser's model at a kink."""

    cut: Cut
    y: Point
    accuracy: float
    reach: float  # the length of a mirror step that the cuts support


class Report(NamedTuple):
    """All that the rest of the run knows of the step that leads."""

    point: Point  # its own iterate, which may be worse than y
    accuracy: float  # that it works at
    likely_gap: float  # a generous guess
    L: float  # the inverse of its step length
    distance: float  # that its last move covered
    smooth: bool  # whether F itself looks smooth to it
    tangent: Tangent | None = None
    mix: Mix | None = None
    stuck: bool = False  # its line search found nothing
    busy: bool = False  # its calls are not meant to gain yet, and it will say when it is done
    settled: bool = False  # it has solved a model that the calls bear out


class Task(NamedTuple):
    """What the rest of the run tells the next step."""

    gap: float  # the one that has been proved
    space: Composite  # the Ψ to minimise with: near the end, one whose minimiser gives a bound


class StepResult(NamedTuple):
    """What one ``advance`` tells the rest of the run."""

    reason: Reason = Reason.NONE  # why another kind of step might follow
    misfit: bool = False  # smoothed values did not fit their gradients, so the cuts may be false


class Workspace(Saved):
    """What the kinds of step in one run have in common."""

    SECTION = "descent"
    KEYS = keys("begun leader")

    def __init__(self, context: Context, iterate: Iterate, rows: int, leader: str) -> None:
        self.context = context
        self.iterate = iterate
        self.rows = rows  # of the memory, which steps may use
        self.leader = leader  # the ``NAME`` of the kind of step that leads
        self.begun = context.evaluator.calls  # the count of calls at the start of the run
        self._parts: dict[Any, Any] = {}

    @property
    def age(self) -> int:
        """The closure calls that this run has made."""
        return self.context.evaluator.calls - self.begun

    def set_leader(self, name: str) -> None:
        self.leader = name

    def shared(self, build: Callable[[Workspace], Part]) -> Part:
        """A part that several kinds use, built once."""
        if build not in self._parts:
            self._parts[build] = build(self)
        return self._parts[build]


class Step(Saved):
    """A kind of step. It calls the closure through the evaluator, and offers points to y."""

    NAME: ClassVar[str]

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.iterate, self.context = workspace, workspace.iterate, workspace.context
        self.evaluator, self.assumptions = self.context.evaluator, self.context.assumptions
        self.allowances = self.context.allowances

    @property
    def leads(self) -> bool:
        return self.workspace.leader == self.NAME

    def suits(self, reason: Reason, before: Report) -> bool:
        """Whether it can take the lead from the step that reports this."""
        return True

    def start(self, before: Report) -> None:
        """Take the lead at y."""

    def advance(self, task: Task) -> StepResult:
        """Spend a few calls, and offer the best point that they found to y."""
        raise NotImplementedError

    def report(self) -> Report:
        raise NotImplementedError

    def stalled(self) -> Reason:
        """The run is about to give up under this step: what should a fresh start assume?"""
        return Reason.START

    def y_replaced(self) -> None:
        """y has been put elsewhere while it leads, and its own iterate is of no more use."""

    def penalty_weights_changed(self) -> None:
        """The constraints' penalty weights have changed while it leads, and F with them."""

    def stop(self) -> None:
        """Give up the lead."""

    def observe(self, report: Report) -> None:
        """See the leader's report, after every iteration."""

    def has_contradiction(self) -> bool:
        """Whether a contradiction has shown, which the run must look into before more calls."""
        return self.assumptions.has_contradiction(self.iterate.target, self.report().accuracy)
