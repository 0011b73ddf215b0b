"""Who takes the next step: the quasi-Newton search where F is or can be made smooth, else the cuts.

Both share one iterate y, which any of them may replace by a better point. The choice rests on
calls and values alone, so that a run is repeatable.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..status import Outcome
from .backbone import MAX_BACKTRACKS, Backbone
from .context import Context
from .curvature.pairs import Pairs
from .curvature.search import ROUGH, QuasiNewton, room_for_pairs
from .guard import Guard
from .pricing import RISE, Pricing
from .restarts import Adaptive, halving
from .smoother import ROOM, Smoother
from .step import Epoch, Point

SMOOTH = 0.08  # the cuts hand back to the search below this roughness, once the run is
COMEBACK = 2  # this many times as old as when they took over
HANDOVER = 256  # the search understates the gap as it turns rough, by up to about this factor
SMOOTHED_HANDOVER = 4  # with multipliers it knows its shortfall, which is most of the gap
TURN = 3  # calls in one iteration of the search, as many as a step of the paper's takes
LEAN_FROM = 1000  # targets. From this accuracy on, the search heads for a provable point


class Descent:
    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.context, self.options, self.scale = context, context.options, scale
        self.evaluator, self.assumptions = context.evaluator, context.assumptions
        self.space, self.finfo = self.evaluator.space, torch.finfo(y.x.dtype)
        self.begun, self.first_F = self.evaluator.calls, y.F
        self.backbone = Backbone(self.evaluator, True, scale)
        self.epoch, self.restarts, self.L0 = Epoch.at(y, 1.0, 1.0), Adaptive(y.objective), 1.0
        self.stepped: Epoch | None = None  # the last step's epoch, before any restart
        self.stuck = False  # its line search found nothing
        self.search: QuasiNewton | None = None
        self.smoother: Smoother | None = None
        self.pricing = Pricing(record=y.named.violation)
        self.kinks = 0.0  # entries that the closure names, on an average rank
        self.guard: Guard | None = None
        self.monotone = False  # with no memory y can rise, which a fresh start must not cost
        self.comeback = 0  # the call from which the search may lead again
        if (memory := self.evaluator.memory) and self.options.restart:
            self.guard = Guard.within(memory, Backbone(self.evaluator, False, scale))
            rows = len(memory.rows) - (self.guard is not None)
            if pairs := room_for_pairs(rows, self.space):
                total = self.evaluator.oracle.total
                self.search = QuasiNewton(self.evaluator, Pairs(memory, rows, pairs, total))
                self.smoother = (
                    Smoother(self.evaluator, self.search) if self.options.smoothing else None
                )

    @property
    def y(self) -> Point:
        return self.epoch.y

    @property
    def target(self) -> float:
        y = self.y
        # A purely relative target needs a floor, in case the optimal value is zero.
        floor = max(self.finfo.eps**2 * abs(self.first_F), self.finfo.tiny)
        return self.options.target(y.loss if math.isnan(y.psi) else y.loss + y.psi, floor)

    @property
    def feasible(self) -> bool:
        return self.y.named.violation <= self.options.max_violation

    @property
    def goal(self) -> float:
        """The accuracy to work for: the target, or what will also bring the violation down."""
        named = self.y.named
        if self.feasible or not named.penalty:
            return self.target
        return min(self.target, named.penalty * self.options.max_violation / named.violation / 4)

    @property
    def smoothing(self) -> Smoother | None:
        return self.smoother if self.smoother and self.smoother.active else None

    @property
    def leading_search(self) -> QuasiNewton | None:
        return self.search if self.search and self.search.point else None

    @property
    def aim(self) -> float:
        """The accuracy that the leader works at."""
        if smoother := self.smoothing:
            return smoother.aim
        return search.outlook if (search := self.leading_search) else self.epoch.eps

    @property
    def L(self) -> float:
        return search.L if (search := self.leading_search) else self.epoch.L

    @property
    def smooth(self) -> bool:
        if self.smoothing:
            return False
        return bool(self.leading_search or (self.search and self.evaluator.roughness < SMOOTH))

    @property
    def can_start_afresh(self) -> bool:
        return self.options.restart and self._steering_value() is None

    def offer(self, point: Point) -> None:
        self.epoch = self.epoch.offered(point)

    def start_afresh(self, L: float | None = None) -> None:
        """Go on from y with a long step, as a new run would."""
        smoothed, searching = self.smoothing, self.smooth or self._can_smooth()
        if smoothed and self.search:  # it has had its chance
            self._let_cuts_lead(self.search)
        self._open_epoch(L)
        self.L0, self.comeback = self.epoch.L, 0
        if searching and not smoothed:
            self._let_search_lead(self._can_smooth())

    def reprice(self) -> bool:
        """Raise the price of violations if that is due; whether F has changed by it."""
        pricing, evaluator, smoother = self.pricing, self.evaluator, self.smoothing
        point = smoother.search.point if smoother else self.y
        assert point
        noise, allowed = point.cut.error + self.assumptions.noise, self.options.max_violation
        # While the search still lengthens its steps, their small gains say nothing.
        aim = (
            self.aim
            if not smoother
            else smoother.search.outlook
            if smoother.search.stretch == 1
            else math.inf
        )
        if not pricing.stale and pricing.wants_rise(point, aim, allowed, noise):
            evaluator.value(point.x, smoothed=bool(smoother))  # to see which constraints pinch
            pricing.note_rise(point.named.violation)
            evaluator.multipliers.raise_prices(RISE)
        if not pricing.stale:
            return False
        y = evaluator.value(self.y.x, remember=True)
        if ran_off := y.named.penalty > abs(self.first_F) + self.evaluator.multipliers.unit:
            start = evaluator.value(self.space.start(self.context.anchor), remember=True)
            y = start if (ran_off := start.objective < y.objective) else y
        self.epoch = Epoch.at(y, max(self.epoch.eps, y.named.penalty / RISE), self.epoch.L)
        self.restarts = Adaptive(y.objective)
        if smoother:
            smoother.stale = True
            if ran_off:
                smoother.search.start(y, self.L0)
        elif search := self.leading_search:
            search.point = y
        if self.guard:
            self.guard.A = 0.0
        pricing.stale = False
        return True

    def advance(self) -> None:
        before, self.stuck, self.stepped = self.y, False, None
        if search := self.leading_search:
            self._search_turn(search)
        else:
            self._paper_step()
        if self.guard and self.assumptions.convex:
            self.offer(self.guard.take_share(self.context.anchor, self.y, self.target, self.begun))
        if self.assumptions.stray(self.y.x) and self.y is not before and self.stepped:
            self._return_to_the_set(before)
        self._check_bounded(before)

    def stop_smoothing(self) -> None:
        """For good: the cuts that came from the multipliers cannot be trusted."""
        assert self.smoother
        self.smoother.strikes, self.evaluator.multipliers.terms = math.inf, []
        if search := self.leading_search:
            self._let_cuts_lead(search)
        self.epoch = Epoch.at(self.evaluator.sharp(self.y), self.epoch.eps, self.epoch.L)

    def drop_cuts(self, before: Point) -> None:
        """The cuts have been contradicted: go on without them, from the better of two points."""
        if self.evaluator.memory:
            self.evaluator.memory.clear()
        epoch = self.stepped or self.epoch
        epoch = replace(epoch, y=before if self.y.objective > before.objective else self.y)
        shrinks = self.options.restart and epoch.A
        eps = self.restarts.anew(epoch, self._least_eps()).eps if shrinks else epoch.eps
        self.epoch = Epoch.at(epoch.y, eps, epoch.L)

    def _in_doubt(self) -> bool:
        return self.assumptions.in_doubt(self.target, self.aim)

    def _search_turn(self, search: QuasiNewton) -> None:
        evaluator, assumptions, tally = self.evaluator, self.assumptions, self.context.tally
        space, end, smoother = self.space, evaluator.calls + TURN, self.smoothing
        proving = tally.outcome is Outcome.RUNNING and assumptions.convex
        if proving and self.aim <= LEAN_FROM * self.target:
            space = self.context.certifier.lighter(self.y, self.target)
        leads = not smoother or smoother.refresh()
        while leads and evaluator.calls < end:
            moved = search.step(
                space, assumptions.noise, not assumptions.convex_domain, bool(smoother)
            )
            if moved and search.point and not search.point.named.faults:
                tally.backtracks += search.rejected
                self.offer(search.point)
            if smoother:
                leads = smoother.after_step(moved, assumptions.slack + self.target / 100)
            else:  # cuts are of little use on a nonconvex F, so there the search leads while it can
                leads = moved and (evaluator.roughness <= ROUGH or not assumptions.convex)
            if assumptions.convex and self._in_doubt():
                break
        if not leads:
            self._let_cuts_lead(search)

    def _let_cuts_lead(self, search: QuasiNewton) -> None:
        """They go on where they left off, unless the search has since come much closer."""
        eps, y = self.epoch.eps, self.evaluator.sharp(self.y)
        if self.smoothing or not self.restarts.start - y.objective < eps / 2:
            eps = max(
                min(eps, (SMOOTHED_HANDOVER if self.smoothing else HANDOVER) * self.aim),
                self._least_eps(),
            )
        search.stop()
        if self.smoother:
            self.smoother.active = False
        self.comeback = self.begun + COMEBACK * (self.evaluator.calls - self.begun)
        self.epoch = Epoch.at(y, eps, self.epoch.L)
        self.restarts = Adaptive(y.objective, self.restarts.weight, self.restarts.steps)

    def _can_smooth(self) -> bool:
        smoother = self.smoother
        if not (smoother and smoother.usable and self.assumptions.convex):
            return False
        return self.evaluator.multipliers.promised > 0 or self.kinks > smoother.search.pairs.rows

    def _let_search_lead(self, smoothed: bool) -> None:
        assert self.search
        self.epoch = Epoch.at(self.y, self.epoch.eps, self.epoch.L)
        self.evaluator.roughness = 0.0
        self.search.start(self.y, self.epoch.L)
        if smoothed and self.smoother:
            self.smoother.start()

    def _paper_step(self) -> None:
        evaluator, tally = self.evaluator, self.context.tally
        epoch, rejected = self.backbone.step(self.epoch, self._in_doubt)
        epoch = (
            epoch.offered(self.y)
            if self.monotone and self.y.objective < epoch.y.objective
            else epoch
        )
        tally.backtracks += rejected
        self.stuck, self.stepped = rejected == MAX_BACKTRACKS, epoch
        self.epoch = self._following(epoch) if epoch.steps > self.epoch.steps else epoch
        tally.restarts += self.epoch.steps < epoch.steps
        if not self.search or self.stuck or evaluator.calls < self.comeback:
            return
        memory = self.search.pairs.memory
        if self._can_smooth() and (memory.weights > 0).sum() > ROOM * memory.limit:
            self._let_search_lead(True)
        elif (evaluator.roughness < SMOOTH and not self.epoch.A) or not self.assumptions.convex:
            self._let_search_lead(False)

    def _following(self, epoch: Epoch) -> Epoch:
        self.epoch = epoch
        if not self.options.restart:
            return replace(epoch, eps=self.goal)
        if (value := self._steering_value()) is not None:
            return halving(epoch, value, self.L0, self._least_eps())
        return self.restarts.after(epoch, self._least_eps())

    def _steering_value(self) -> float | None:
        """The optimal value, if it steers the restarts as in Algorithm 2."""
        steers = not self.backbone.remembers and not math.isnan(self.y.psi)
        return self.options.optimal_value if steers else None

    def _least_eps(self) -> float:
        rounding = max(self.y.cut.error / 16, self.goal * self.finfo.eps)
        return max(rounding, self.assumptions.noise)

    def _open_epoch(self, L: float | None) -> None:
        y, scale = self.y, self.scale
        # The first trial is as long as x, whatever the objective's scale and offset.
        L = L or y.steepness / scale or (abs(y.psi) / scale**2 if abs(y.psi) > 0 else 1.0)
        if not self.options.restart:
            eps = self.target
        elif (value := self._steering_value()) is not None:
            eps = max((y.objective - value) / 2, self._least_eps())
        else:  # what that trial would gain if L were right
            stride = self.space.divergence(y.x, self.space.mirror(y.x, y.cut.slope, 1 / L))
            eps = max(L * self.evaluator.numbers(stride)[0], self._least_eps())
        self.epoch, self.restarts = Epoch.at(y, eps, L), Adaptive(y.objective)

    def _return_to_the_set(self, before: Point) -> None:
        """Averages leave a nonconvex set. The first step of an epoch takes none."""
        y = self.evaluator.trial(self.space.start(self.y.x), before).point
        self.epoch = Epoch.at(y if math.inf > y.F else before, self.epoch.eps, self.epoch.L)
        self.epoch = self.restarts.anew(self.epoch, self._least_eps())

    def _check_bounded(self, before: Point) -> None:
        search, y = self.leading_search, self.y
        distance = search.stride if search else math.sqrt((self.stepped or self.epoch).travelled)
        far = distance * self.finfo.eps**2 > self.scale / 4
        if (far and y.F < before.F) or -math.sqrt(self.finfo.max) > y.F:
            raise RuntimeError(
                f"the objective appears to be unbounded below: the loss has fallen to {y.F:.3g} "
                "and the parameters keep growing. Check its sign, or add a penalty or a bound."
            )
