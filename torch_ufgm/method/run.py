"""A run of the method: steps, restarts and certificates, kept true to one convex problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..options import Options
from ..status import Outcome, Status
from .black_box import BlackBox
from .certificate import Certifier
from .notices import Notice
from .records import Findings, Ledger
from .restarts import Adaptive, halving
from .step import Epoch, Point, attempt
from .stopping import Progress

MAX_BACKTRACKS = 150
CALLS_PER_CERTIFICATE = 16
WARY_STEPS = 3  # after F changed, this many steps in a row must find it unchanged


class Run:
    def __init__(
        self,
        problem: BlackBox,
        options: Options,
        ledger: Ledger,
        like: Tensor,
        warn: Callable[[Notice], None],
    ) -> None:
        self.problem, self.options, self.ledger, self.warn = problem, options, ledger, warn
        self.space, self.oracle = problem.space, problem.oracle
        self.finfo = torch.finfo(like.dtype)
        self.certifier = Certifier(problem, like)
        self.anchor: Tensor | None = None  # the x₀ that `radius` is measured from
        self.found: Findings | None = None
        self.starting_from: Tensor | None = None  # the point to rest at until there are findings

    @property
    def now(self) -> Findings:
        assert self.found is not None
        return self.found

    def status(self) -> Status:
        ledger = self.ledger
        objective, bound = self._bracket(self.now.epoch.y) if self.found else (math.nan, -math.inf)
        return Status(
            iteration=ledger.iteration,
            evaluations=self.oracle.evaluations,
            objective=objective,
            lower_bound=bound,
            gap=objective - bound if self.found else math.inf,
            L=self.now.epoch.L if self.found else math.nan,
            restarts=ledger.restarts,
            backtracks=ledger.backtracks,
            outcome=ledger.outcome,
        )

    def _bracket(self, y: Point) -> tuple[float, float]:
        if math.isnan(y.psi):
            return y.F, -math.inf
        given = self.options.optimal_value
        bound = max(self.now.lower_bound, -math.inf if given is None else given)
        trusted = self.ledger.convex and not self.ledger.drift
        return y.objective, min(bound, y.objective) if trusted else -math.inf

    def _target(self, y: Point) -> float:
        return self.options.target(y.F if math.isnan(y.psi) else y.objective)

    def _optimal_value(self, y: Point) -> float | None:
        """The optimal value, if it steers the restarts as in Algorithm 2."""
        steers = self.options.restart and not self.problem.remembers and not math.isnan(y.psi)
        return self.options.optimal_value if steers else None

    def forget(self) -> None:
        self.found, self.ledger.outcome = None, Outcome.RUNNING
        self.problem.forget()

    def begin(self, x: Tensor) -> None:
        """Start afresh from the feasible point nearest to x."""
        self.starting_from = x
        self.forget()
        if self.options.radius is not None and self.anchor is None:
            self.anchor = x
        self._begin_at(self._finite(self.space.start(x)), self.options.L0)

    def _finite(self, x: Tensor) -> Point:
        y, _ = self.problem.evaluate(x, None)
        if math.inf == y.F:
            raise ValueError(
                "the loss or its gradient is not finite at the current parameters: start inside "
                "the loss's domain, and check the data and any prox for NaN or inf"
            )
        return y

    def _begin_at(self, y: Point, L: float | None) -> None:
        problem, space, calls = self.problem, self.space, self.oracle.evaluations
        scale = max(*problem.lengths(y.x), 1.0)
        # The first trial is as long as x, whatever the objective's scale and offset.
        L = L or problem.steepness / scale or (abs(y.psi) / scale**2 if abs(y.psi) > 0 else 1.0)
        if not self.options.restart:
            eps = self._target(y)
        elif (optimal_value := self._optimal_value(y)) is not None:
            eps = max((y.objective - optimal_value) / 2, self._least_eps(y))
        else:  # what that trial would gain if L were right
            stride = space.divergence(y.x, space.mirror(y.x, y.cut.slope, 1 / L))
            eps = max(L * float(self.oracle.read(stride)[0]), self._least_eps(y))
        problem.latest = None
        self.found = Findings(
            Epoch.at(y, max(eps, 4 * self.ledger.jitter), L),
            Adaptive(y.objective),
            Progress(calls, calls),
            witness=y.x,
            witness_F=y.F,
            L0=L,
            scale=scale,
            negligible=16 * y.cut.error,
        )
        self.starting_from = None

    def _least_eps(self, y: Point) -> float:
        return max(y.cut.error / 16, self._target(y) * self.finfo.eps, 4 * self.ledger.jitter)

    def advance(self) -> None:
        """One iteration. If the oracle raises, the last accepted point stands."""
        problem, ledger = self.problem, self.ledger
        if problem.memory and problem.memory.torn:
            problem.forget()
        if ledger.wary:
            self.audit()
        elif ledger.outcome is not Outcome.RUNNING and self._witness_disagrees():
            self._changed(self.now.epoch.y.x)
        problem.remembers = problem.memory is not None and not ledger.drift

        epoch = self._line_search()
        self._check_bounded(epoch)
        if epoch.steps:
            epoch = replace(epoch, L=max(epoch.L, self._least_L(epoch)))
        following = self._following(epoch)
        restarted = following.steps < epoch.steps
        self._certify(epoch, restarted)

        outcome = self._verdict(epoch)
        if outcome not in (Outcome.RUNNING, ledger.outcome) and self._witness_disagrees():
            self._changed(epoch.y.x)
        else:
            if outcome is Outcome.CERTIFIED and ledger.outcome is not outcome:
                self._look_for_a_saddle(epoch)
            self.now.epoch, ledger.outcome = replace(following, backtracks=0), outcome
            ledger.restarts += restarted
            if problem.contradicted and outcome is Outcome.CERTIFIED:
                self.not_convex()
        ledger.iteration += 1
        problem.latest = None

    def _line_search(self) -> Epoch:
        """The accepted step; or, if there is none to be had, the epoch with its backtracks."""
        problem, ledger, L = self.problem, self.ledger, self.now.epoch.L
        unchanged = ledger.drift > 0  # F is known to be what it was at the start of this step
        for _ in range(MAX_BACKTRACKS):
            now, before = self.now, self.now.epoch
            problem.negligible = max(now.negligible, self._target(before.y) / 10)
            epoch = attempt(problem, before)
            if not now.witnessed and problem.latest and problem.steepness:
                now.witness, now.witness_F, now.witnessed = problem.latest.x, problem.latest.F, True
            ledger.backtracks += epoch.backtracks > 0
            if problem.contradicted:
                # The cause is a changed F or a nonconvex one. Once F is known to be nonconvex,
                # a call to tell them apart is worth it only if the trial gained nothing.
                if not unchanged and (ledger.convex or not epoch.y.F < before.y.F):
                    unchanged = True
                    if self._witness_disagrees():
                        self._changed(before.y.x)
                        continue
                epoch = self._without_cuts(before, epoch)
            if not epoch.backtracks:
                return epoch
            if ledger.drift:  # each step stands alone, so its slack must shrink with it
                epoch = replace(epoch, eps=max(epoch.eps / 2, self._least_eps(epoch.y)))
            now.epoch = epoch
        self.warn(Notice.BLOCKED)
        return replace(self.now.epoch, L=L, backtracks=MAX_BACKTRACKS)

    def _without_cuts(self, before: Epoch, after: Epoch) -> Epoch:
        """Restart from the better end of a trial that contradicted the cuts."""
        if not self.ledger.drift:
            self.not_convex()
        self.problem.forget()
        kept = replace(before if after.y.objective > before.y.objective else after, L=after.L)
        fresh = self.now.restarts.anew(kept, self._least_eps(kept.y))
        eps = fresh.eps if self.options.restart and not after.backtracks else before.eps
        return replace(fresh, eps=eps, backtracks=after.backtracks)

    def _verdict(self, epoch: Epoch) -> Outcome:
        (objective, bound), calls = self._bracket(epoch.y), self.oracle.evaluations
        outcome = self.now.progress.verdict(epoch, calls, objective - bound, self._target(epoch.y))
        if outcome is Outcome.RUNNING:
            return Outcome.STALLED if epoch.backtracks else outcome
        if outcome is Outcome.STALLED and calls - self.problem.last_failure < 8:
            self.warn(Notice.BLOCKED)
        return outcome

    def _following(self, epoch: Epoch) -> Epoch:
        if not self.options.restart:
            return replace(epoch, eps=max(self._target(epoch.y), 4 * self.ledger.jitter))
        if (optimal_value := self._optimal_value(epoch.y)) is not None:
            return halving(epoch, optimal_value, self.now.L0, self._least_eps(epoch.y))
        return self.now.restarts.after(epoch, self._least_eps(epoch.y))

    def _least_L(self, epoch: Epoch) -> float:
        """Where every step is accepted, L must not sink until steps overflow or blur a prox."""
        problem, eps, scale = self.problem, self.finfo.eps, self.now.scale
        least = max(eps**2 * problem.steepness / scale, math.sqrt(self.finfo.tiny))
        if self.space.quadratic or (self.space.separable and not problem.remembers):
            return least
        # The subproblem of a memory turns stiff long before a projection loses its digits.
        stretch = 1e4 if problem.remembers else 2e-4 / eps
        slope, size = problem.lengths(epoch.model.slope, epoch.y.x)
        return max(least, slope / max(size, scale) / stretch)

    def _check_bounded(self, epoch: Epoch) -> None:
        now, y = self.now, epoch.y
        far = math.sqrt(epoch.travelled) * self.finfo.eps**2 > now.scale / 4
        if (far and y.F < now.epoch.y.F) or -math.sqrt(self.finfo.max) > y.F:
            raise RuntimeError(
                f"the objective appears to be unbounded below: the loss has fallen to {y.F:.3g} "
                "and the parameters keep growing. Check its sign, or add a penalty or a bound."
            )

    def _certify(self, epoch: Epoch, ending: bool) -> None:
        now, options, y, calls = self.now, self.options, epoch.y, self.oracle.evaluations
        if math.isnan(y.psi):
            self.warn(Notice.NO_VALUE)
            return
        target, ball = self._target(y), None
        if self.anchor is not None and options.radius is not None:
            ball = (self.anchor, options.radius)
        waited = calls - now.certified_at
        due = waited >= CALLS_PER_CERTIFICATE or (ending and waited >= 4 and epoch.eps <= target)
        provable = self.ledger.convex and not self.ledger.drift and epoch.A > 0
        if due and provable and (ball or self.certifier.coercive):
            reach = max(epoch.A, now.restarts.reach)
            now.lower_bound = max(now.lower_bound, self.certifier.bound(epoch, reach, target, ball))
            now.certified_at = calls

        ceiling = y.objective + self.problem.tolerance(y.cut.error)
        if options.optimal_value is not None and options.optimal_value > ceiling + target:
            self.warn(Notice.WRONG_VALUE)
            options.optimal_value = None
        if now.lower_bound > ceiling:
            now.lower_bound = -math.inf
            if ball:
                self.warn(Notice.WRONG_RADIUS)
                options.radius = None
            else:
                self.problem.contradicted = True

    def audit(self) -> None:
        """Check that F is still what it was at y."""
        y, ledger = self.now.epoch.y, self.ledger
        again = self._finite(y.x)
        if self._differs(again, y.F):
            self._changed(y.x, again)
        else:
            ledger.wary = max(ledger.wary - 1, 0)
            if not ledger.wary:
                ledger.drift, ledger.jitter = 0, 0.0

    def _witness_disagrees(self) -> bool:
        return self._differs(self.problem.evaluate(self.now.witness, None)[0], self.now.witness_F)

    def _differs(self, again: Point, F: float) -> bool:
        return not abs(again.F - F) <= 16 * again.cut.error + (
            self.found.negligible if self.found else 0.0
        )

    def _changed(self, x: Tensor, y: Point | None = None) -> None:
        """F is no longer the function that the cuts describe: start again from x."""
        ledger, L = self.ledger, self.now.epoch.L
        self.warn(Notice.CHANGED)
        self.starting_from = x
        self.forget()
        self.options.optimal_value = self.options.radius = None
        repeated, ledger.wary = ledger.wary > 0, WARY_STEPS
        ledger.drift += repeated
        if y is None or ledger.drift == 1 or ledger.jitter:
            first, y = y, self._finite(x)
            if first and self._differs(y, first.F):
                ledger.jitter += (abs(y.F - first.F) - ledger.jitter) / min(ledger.drift + 1, 8)
        self._begin_at(y, L if repeated else self.options.L0)

    def _look_for_a_saddle(self, epoch: Epoch) -> None:
        """A path can miss all nonconvexity, but a network is nearly flat near the origin."""
        if self.options.optimal_value is None:
            self.problem.evaluate(self.space.start(epoch.y.x / 2**20), epoch)

    def not_convex(self) -> None:
        self.ledger.convex = False
        if self.ledger.outcome is Outcome.CERTIFIED:
            self.ledger.outcome = Outcome.STALLED
        self.warn(Notice.NOT_CONVEX)
