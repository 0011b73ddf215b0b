"""The interface between a run and its kinds of step.

A run minimises F + Ψ, where F is the closure's loss and Ψ the sum of the prox operators. All kinds
of step share one iterate y, the best point so far, and one of them *leads* at a time. In each
iteration the run gives the leader a ``Task``, and gets back a ``StepResult`` and a ``Report``. The
result's ``Reason`` decides which kind leads next.

A *cut* is an affine function below F, such as the tangent that a closure call gives. The *memory*
is a fixed number of rows, each as long as x, that hold cuts and L-BFGS pairs. The *proof* is the
part of the run that computes a lower bound on the minimum from the cuts.
"""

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
    KINKS = auto()  # more kinks are active than the cuts can model
    ROUGH = auto()  # a quadratic model fails, or is not needed for the kinks that are left


class Tangent(NamedTuple):
    """A point near the minimiser of a smooth or smoothed F. Its own cut gives a bound."""

    point: Point
    diagonal: Tensor  # an estimate of the diagonal of the inverse Hessian there
    mode: Mode  # of the closure calls that evaluate that F
    room: Tensor | None = None  # how far each entry can move before that Hessian jumps, if known


class Mix(NamedTuple):
    """A weighted mean of cuts. At a kink it gives a bound where no single tangent would."""

    cut: Cut
    y: Point  # the iterate of the steps that gave the cuts
    accuracy: float  # the eps that those steps aimed at
    reach: float  # the length of a mirror step that the cuts support


class Report(NamedTuple):
    """All that the rest of the run knows of the step that leads."""

    point: Point  # its own iterate, which may be worse than y
    accuracy: float  # the error in the objective that its steps are working to remove
    likely_gap: float  # a generous guess at how far the objective is above its minimum
    L: float  # the inverse of its step length
    distance: float  # the length of its last move
    smooth: bool  # whether F itself looks smooth to it
    tangent: Tangent | None = None  # what a smooth step offers to the proof
    mix: Mix | None = None  # what a step on cuts offers to the proof
    stuck: bool = False  # its line search found nothing
    busy: bool = False  # it is building or solving a model, so a lack of gain is not a stall
    settled: bool = False  # it has solved a model that the calls confirm


class Task(NamedTuple):
    """What the rest of the run tells the next step."""

    gap: float  # the proved bound on the distance to the minimum value, or inf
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
        self._parts: dict[Any, Any] = {}  # the shared parts, by the function that built each

    @property
    def age(self) -> int:
        """The closure calls that this run has made."""
        return self.context.evaluator.calls - self.begun

    def set_leader(self, name: str) -> None:
        self.leader = name

    def shared(self, build: Callable[[Workspace], Part]) -> Part:
        """Return a part that several kinds of step use. It is built at the first request."""
        if build not in self._parts:
            self._parts[build] = build(self)
        return self._parts[build]


class Step(Saved):
    """A kind of step. It calls the closure through the evaluator, and offers points to y."""

    NAME: ClassVar[str]  # by which checkpoints name the leader

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.iterate = workspace.iterate
        self.context = workspace.context
        self.evaluator = self.context.evaluator
        self.assumptions = self.context.assumptions
        self.allowances = self.context.allowances

    @property
    def leads(self) -> bool:
        return self.workspace.leader == self.NAME

    def suits(self, reason: Reason, before: Report) -> bool:
        """Return whether it can take the lead from the step whose report is ``before``."""
        return True

    def start(self, before: Report) -> None:
        """Take the lead at y, from the step whose report is ``before``."""

    def advance(self, task: Task) -> StepResult:
        """Spend a few calls, and offer the best point that they found to y."""
        raise NotImplementedError

    def report(self) -> Report:
        """Return its present state. This is asked only while it leads."""
        raise NotImplementedError

    def stalled(self) -> Reason:
        """Return what a fresh start should assume, now that this step has stopped gaining."""
        return Reason.START

    def y_replaced(self) -> None:
        """Drop its own iterate, because the run has moved y while this step leads."""

    def penalty_weights_changed(self) -> None:
        """Adapt to new penalty weights on the constraints, which change F while it leads."""

    def stop(self) -> None:
        """Give up the lead."""

    def observe(self, report: Report) -> None:
        """Take note of the leader's report. Every kind is given it after every iteration."""

    def has_contradiction(self) -> bool:
        """Return whether a cut has exceeded F, which the run must examine before more calls."""
        return self.assumptions.has_contradiction(self.iterate.target, self.report().accuracy)
