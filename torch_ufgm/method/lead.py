"""Who takes the next step: the quasi-Newton search where F is or can be made smooth, else the cuts.

Both share one iterate y, which any of them may replace by a better point. The choice rests on
calls and values alone, so that a run is repeatable.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..status import Outcome
from .backbone import Backbone
from .context import Context
from .curvature.pairs import Pairs
from .curvature.search import ROUGH, QuasiNewton, room_for_pairs
from .epochs import Epochs
from .guard import Guard
from .restarts import Adaptive
from .smoother import ROOM, Smoother
from .step import Epoch, Point

SMOOTH = 0.08  # below this roughness the cuts hand back to the search at a restart,
VERY_SMOOTH = 0.02  # and below this one at once, since that ends their epoch early
COMEBACK = 2  # but only when the run is this many times as old as when they took over
HANDOVER = 256  # the search understates the gap as it turns rough, by up to about this factor
SMOOTHED_HANDOVER = 4  # with multipliers it knows its shortfall, which is most of the gap
GAP_SHARE = 0.25  # of a proved gap: the least eps while the memory is crowded
TURN = 3  # calls in one iteration of the search, as many as a step of the paper's takes
LEAN_FROM = 1000  # targets. From this accuracy on, the search heads for a provable point
NEGLIGIBLE = 0.01  # of the target: a misfit of smoothed values that no proof would notice


class Descent:
    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.context, self.evaluator, self.assumptions = (
            context,
            context.evaluator,
            context.assumptions,
        )
        self.epochs, self.begun = Epochs(context, y, scale), self.evaluator.calls
        self.search: QuasiNewton | None = None
        self.smoother: Smoother | None = None
        self.guard: Guard | None = None
        if (memory := self.evaluator.memory) and context.options.restart:
            self.guard = Guard.within(memory, Backbone(self.evaluator, False, scale))
            rows = len(memory.rows) - (self.guard is not None)
            if count := room_for_pairs(rows, self.evaluator.space):
                pairs = Pairs(memory, rows, count, self.evaluator.oracle.total)
                self.search = QuasiNewton(self.evaluator, pairs)
                if context.options.smoothing:
                    self.smoother = Smoother(self.evaluator, self.search)
        self.kinks = 0.0  # entries that the closure names, on an average rank
        self.comeback = 0  # the call from which the search may lead again
        self.stepped: Epoch | None = None  # the epoch of the last step, if that was the paper's
        self.stuck = False  # its line search found nothing

    @property
    def leading_search(self) -> QuasiNewton | None:
        return self.search if self.search and self.search.point else None

    @property
    def smoothing(self) -> Smoother | None:
        return self.smoother if self.smoother and self.smoother.active else None

    @property
    def aim(self) -> float:
        """The accuracy that the leader works at."""
        if smoother := self.smoothing:
            return smoother.aim
        return search.outlook if (search := self.leading_search) else self.epochs.current.eps

    @property
    def L(self) -> float:
        return search.L if (search := self.leading_search) else self.epochs.current.L

    @property
    def smooth(self) -> bool:
        """Whether F itself looks smooth."""
        if self.smoothing:
            return False
        return bool(self.leading_search or (self.search and self.evaluator.roughness < SMOOTH))

    def advance(self, gap: float = math.inf) -> None:
        """``gap`` is the one that has been proved."""
        epochs, before = self.epochs, self.epochs.y
        self.stepped, self.stuck = None, False
        if search := self.leading_search:
            self._search_turn(search)
        else:
            self._paper_step(gap)
        if self.guard and self.assumptions.convex:
            epochs.offer(
                self.guard.take_share(self.context.anchor, epochs.y, epochs.target, self.begun)
            )
        self._keep_to_the_set(before)
        self._check_bounded(before)

    def start_afresh(self, L: float | None = None) -> None:
        """Go on from y with a long step, as a new run would."""
        smoothed, searching = self.smoothing, self.smooth or self._can_smooth()
        if smoothed:  # it has had its chance
            self._let_cuts_lead(smoothed.search)
        self.epochs.open(L)
        self.comeback = 0
        if searching and not smoothed:
            self._let_search_lead(self._can_smooth())

    def drop_cuts(self, before: Point) -> None:
        """The cuts have been contradicted: go on without them, from the better of two points."""
        if self.evaluator.memory:
            self.evaluator.memory.clear()
        y = before if self.epochs.y.objective > before.objective else self.epochs.y
        self.epochs.restart(replace(self.stepped or self.epochs.current, y=y))

    def test_cuts(self, doubt: float) -> None:
        """Forget the cuts if a plain step from y gains over ``doubt`` where they found nothing.

        A nonconvex F can lie under a cut just beyond y, where no step with that cut ever looks.
        """
        if not (memory := self.evaluator.memory):
            return
        y = self.epochs.y
        self.epochs.offer(self.assumptions.probe(y, doubt, 1 / self.L))
        if y.objective - self.epochs.y.objective > doubt:
            memory.clear()
            self.evaluator.roughness = 0.0

    def stop_smoothing(self) -> None:
        """For good: the cuts that came from the multipliers cannot be trusted."""
        assert self.smoother
        self.smoother.search.pairs.memory.clear()
        self.smoother.strikes, self.evaluator.multipliers.terms = math.inf, []
        if search := self.leading_search:
            self._let_cuts_lead(search)
        self.epochs.resume(self.evaluator.sharp(self.epochs.y))

    def _in_doubt(self) -> bool:
        return self.assumptions.in_doubt(self.epochs.target, self.aim)

    def _search_turn(self, search: QuasiNewton) -> None:
        evaluator, assumptions, tally = self.evaluator, self.assumptions, self.context.tally
        epochs, smoother, space, end = (
            self.epochs,
            self.smoothing,
            evaluator.space,
            evaluator.calls + TURN,
        )
        proving = tally.outcome is Outcome.RUNNING and assumptions.convex
        if proving and self.aim <= LEAN_FROM * epochs.target:
            space = self.context.certifier.lighter(epochs.y, epochs.target)
        leads = not smoother or smoother.refresh()
        while leads and evaluator.calls < end:
            moved = search.step(
                space, assumptions.noise, not assumptions.convex_domain, bool(smoother)
            )
            if moved and search.point and not search.point.named.faults:
                tally.backtracks += search.rejected
                epochs.offer(search.point)
            if smoother:
                leads = smoother.after_step(moved, assumptions.slack + NEGLIGIBLE * epochs.target)
            else:  # cuts are of little use on a nonconvex F, so there the search leads while it can
                leads = moved and (evaluator.roughness <= ROUGH or not assumptions.convex)
            if assumptions.convex and self._in_doubt():
                break
        if not leads:
            self._let_cuts_lead(search)

    def _paper_step(self, gap: float) -> None:
        # With a crowded memory the restart rule is easily fooled, and a proved gap knows better.
        least = GAP_SHARE * gap if gap < math.inf and self._crowded() else 0.0
        self.stepped, self.stuck = self.epochs.step(self._in_doubt, least)
        if not self.search or self.stuck or self.evaluator.calls < self.comeback:
            return
        crowded, smooth = self._crowded(), VERY_SMOOTH if self.epochs.current.A else SMOOTH
        if crowded and self._can_smooth():
            self._let_search_lead(smoothed=True)
        elif (not crowded and self.evaluator.roughness < smooth) or not self.assumptions.convex:
            self._let_search_lead(smoothed=False)

    def _crowded(self) -> bool:
        """Very many kinks look smooth from afar, but they keep the memory busy."""
        memory = self.evaluator.memory
        return memory is not None and (memory.weights > 0).sum() > ROOM * memory.limit

    def _can_smooth(self) -> bool:
        smoother = self.smoother
        if not (smoother and smoother.usable and self.assumptions.convex):
            return False
        return self.evaluator.multipliers.promised > 0 or self.kinks > smoother.search.pairs.rows

    def _let_search_lead(self, smoothed: bool) -> None:
        assert self.search
        self.epochs.resume(self.epochs.y)
        self.evaluator.roughness = 0.0
        epoch, L = self.epochs.current, self.epochs.current.L
        if not smoothed:  # beside a memory L can be far too small, and eps tells a step's gain
            L = max(L, self.evaluator.gradient_length(epoch.y, 1 / L) ** 2 / (2 * epoch.eps))
        self.search.start(epoch.y, L)
        if smoothed and self.smoother:
            self.smoother.start()

    def _let_cuts_lead(self, search: QuasiNewton) -> None:
        """They go on where they left off, unless the search has since come much closer."""
        epochs = self.epochs
        eps, y = epochs.current.eps, self.evaluator.sharp(epochs.y)
        if self.smoothing or not epochs.restarts.start - y.objective < eps / 2:
            left = (SMOOTHED_HANDOVER if self.smoothing else HANDOVER) * self.aim
            eps = max(min(eps, left), epochs.least_eps)
        search.stop()
        if self.smoother:
            self.smoother.active = False
        self.comeback = self.begun + COMEBACK * (self.evaluator.calls - self.begun)
        epochs.resume(y, eps)
        epochs.restarts = Adaptive(y.objective, epochs.restarts.weight, epochs.restarts.steps)

    def _keep_to_the_set(self, before: Point) -> None:
        """Averages leave a nonconvex set. The first step of an epoch takes none."""
        epochs, evaluator = self.epochs, self.evaluator
        if self.assumptions.stray(epochs.y.x):
            y = evaluator.trial(evaluator.space.start(epochs.y.x), before).point
            epochs.resume(before if math.inf == y.F or y.objective > before.objective else y)
            if search := self.leading_search:
                search.start(epochs.y, search.L)
        if epochs.current.A and not self.assumptions.convex_domain:
            epochs.restart(epochs.current)

    def _check_bounded(self, before: Point) -> None:
        epochs, search = self.epochs, self.leading_search
        distance = (
            search.stride if search else math.sqrt((self.stepped or epochs.current).travelled)
        )
        F, far = epochs.y.F, distance * epochs.finfo.eps**2 > epochs.scale / 4
        if (far and F < before.F) or -math.sqrt(epochs.finfo.max) > F:
            raise RuntimeError(
                f"the objective appears to be unbounded below: the loss has fallen to {F:.3g} "
                "and the parameters keep growing. Check its sign, or add a penalty or a bound."
            )
