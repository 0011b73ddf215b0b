"""Proximal L-BFGS with a learnt diagonal and a backtracking line search.

A step from x minimises a quadratic model of F, plus Ψ (``model``), and then tries ``x + t d`` along
the move d, from t = 1 down, until the objective falls enough (``trial``). The accepted step gives a
new curvature pair (``pairs``), and updates the diagonal (``diagonal``).

The search has an iterate of its own, and claims no convergence rate. It gives up early where F is
*rough*: where the evaluator finds the changes of F far from those of a quadratic, as at kinks.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ...composite import Composite
from ...oracle.allowances import Allowances
from ...oracle.call import Mode
from ...oracle.evaluator import Evaluator
from ...oracle.point import Cut, Point
from ...saved import Record, Saved, keys
from .diagonal import DiagonalUpdate
from .model import Proposal, ProxModel, quadratic_proposal
from .pairs import Pairs
from .trial import KINK_SHARE, Trial, assess, share_to_try_next

# The most pairs with a ridge or no prox. Raising it saves calls on ill-conditioned problems, and
# each further pair costs passes over its two rows.
MAX_PAIRS = 40

# The most pairs with any other prox. Raising it improves the model, but each Newton step on the
# model costs the square of it.
MAX_PAIRS_WITH_PROX = 8

# On a large smooth problem, the stored steps have at most this many entries in all. Raising it
# keeps more pairs, each of which costs passes over x at every step.
PAIR_ENTRIES = 2**20

# With a prox or smoothed kinks, the stored steps have at most this many entries in all. The active
# set keeps changing there, so old pairs add little. Raising it keeps more of them.
PAIR_ENTRIES_WITH_KINKS = 2**18

# The pairs that are kept however large the problem is. Raising it costs time on the largest ones.
MIN_PAIRS = 4

# The pairs take two rows each, and leave at least this many of the memory's rows to the cuts.
# Raising it takes quasi-Newton steps away from the smallest memories.
MIN_ROWS_FOR_CUTS = 2

# The memory has at least this many rows for each pair, which leaves a third of them to the cuts.
# Raising it keeps more cuts and fewer pairs.
ROWS_PER_PAIR = 3

# The exponent of the diagonal's scale, from 0 for the shortest sensible steps to 1 for the longest.
# BFGS mends a scale that is too large quickly, and one that is too small slowly. Raising it rejects
# more trials.
SCALE_EXPONENT = 0.25

# The exponent of the diagonal's scale with a prox. That holds most entries still, so the others can
# take longer steps than the pairs suggest. Raising it rejects more trials.
SCALE_EXPONENT_WITH_PROX = 0.5

# The diagonal learns from one pair in this many, as learning from all would save few calls.
# Raising it saves passes over x, and adapts the diagonal more slowly.
DIAGONAL_PERIOD = 2

# After a full step that found no curvature, the next is this many times as long. Raising it
# crosses a linear stretch of F sooner, and overshoots its end further.
STRETCH = 4

# A step gives a pair only if its curvature exceeds this many machine epsilons of its predicted
# decrease. Raising it treats more steps as linear.
MIN_CURVATURE_ROUNDINGS = 16

# The trials in one line search. Each takes off at least half the step, and mostly far more.
# Raising it delays giving up.
MAX_BACKTRACKS = 24

# Above this roughness of F, quadratic models stop paying. Raising it keeps quasi-Newton steps in
# the lead for longer on a nonsmooth F.
MAX_ROUGHNESS = 0.25

# The times that a step is shortened even if F is rough. Raising it spends more calls at a kink.
BACKTRACKS_IF_ROUGH = 2


def room_for_pairs(rows: int, space: Composite) -> int:
    """Return how many pairs fit in a memory of so many rows. The entropy geometry allows none."""
    if not space.euclidean:
        return 0
    return min(MAX_PAIRS, rows // ROWS_PER_PAIR, (rows - MIN_ROWS_FOR_CUTS) // 2)


class Search(Saved):
    """The state of L-BFGS. The plain quasi-Newton step and the method of multipliers share one."""

    SECTION = "search"
    KEYS = keys("stretch L", stride="distance", outlook="predicted_decrease")

    def __init__(self, evaluator: Evaluator, allowances: Allowances, pairs: Pairs) -> None:
        self.evaluator = evaluator
        self.allowances = allowances
        self.pairs = pairs
        self.diagonal_update = DiagonalUpdate(pairs.total, like=pairs.inverse)
        self.running = False
        # Stands in for the iterate while the search is not running, so that it holds no vectors.
        empty = pairs.inverse.new_empty(0)
        self._no_point = Point(empty, math.inf, 0.0, Cut(-math.inf, empty, 0.0))
        self.point = self._no_point  # the iterate
        self.diagonal = empty  # the inverse Hessian that the pairs correct
        self.stretch = 1.0  # the factor by which the next step is lengthened
        self.predicted_decrease = math.inf  # of the last accepted step
        self.L = math.nan  # the curvature along the last step that showed any
        self.distance = 0.0  # the length of the last accepted step, or 0 before the first
        self.rejected = 0  # the trials that were rejected before that step
        self.misfit = 0.0  # the largest ``Trial.misfit`` in the last line search

    def start(self, y: Point, L: float, mode: Mode) -> None:
        """Start at y with no pairs, so that the first trial is a prox-gradient step of 1 / L."""
        self.running = True
        self.pairs.clear()
        self.pairs.set_capacity(self._capacity(mode))
        self.pairs.memory.release_weights()
        self.diagonal = self.evaluator.space.join(
            lambda block, x: torch.full_like(x, 1 / L) / block.metric, y.x
        )
        self.point = y
        self.stretch = 1.0
        self.predicted_decrease = math.inf
        self.L = L
        self.distance = 0.0

    def _capacity(self, mode: Mode) -> int:
        """Return the number of pairs that are worth their time on this problem."""
        space = self.evaluator.space
        has_kinks = mode is not Mode.PLAIN or not space.quadratic
        entries = PAIR_ENTRIES_WITH_KINKS if has_kinks else PAIR_ENTRIES
        most = MAX_PAIRS if space.quadratic else MAX_PAIRS_WITH_PROX
        return min(max(entries // space.size, MIN_PAIRS), most)

    def stop(self) -> None:
        """Release the iterate, the diagonal and the pairs' rows."""
        self.point = self._no_point
        self.diagonal = self._no_point.x
        self.running = False
        self.pairs.clear()

    def reevaluate(self, point: Point) -> None:
        """Take up a new call at the iterate, because F has changed. The pairs are kept."""
        self.point = point

    def scale_curvature(self, factor: float) -> None:
        """Adapt the model to an F whose curvature has been multiplied by about ``factor``."""
        self.pairs.scale_curvature(factor)
        self.diagonal = self.diagonal / factor

    def step(self, space: Composite, project: bool, mode: Mode) -> bool:
        """Take one step on F plus the Ψ of ``space``. Return False if no trial was accepted.

        With ``project``, shortened steps are put back in the domain of Ψ, which may not be convex.
        """
        base = self.point
        self.misfit = 0.0
        proposal = self._propose(space)
        # Near the end the slopes of F and Ψ cancel, so both must see the same rounding of x.
        along = {"objective_slope": proposal.slope}
        t = 1.0
        x = proposal.x
        move = proposal.move
        for rejected in range(MAX_BACKTRACKS):
            answer = self.evaluator.trial(
                x, base, scalars=proposal.scalars, along=along, mode=mode, move=move
            )
            rounding = self.allowances.of_difference(answer.point, base)
            trial = assess(answer, base, t, space, rounding, nonconvex_psi=project)
            if trial.finite and not trial.predicted > 0:  # the move is no direction of descent
                return False
            if trial.finite and trial.misfit > self.misfit:
                self.misfit = trial.misfit
            # The very first step's length is a guess, so its rejection says nothing about F.
            if trial.accepted or not self._is_first_step:
                self.evaluator.update_roughness(base, answer, misled=not trial.accepted)
            if trial.accepted:
                self.rejected = rejected
                self._accept(trial, t, space, mode)
                return True
            share = share_to_try_next(trial)
            if self._should_give_up(trial, share, rejected):
                return False
            t *= share
            move = None
            x = base.x.lerp(proposal.x, t)
            if project:
                x = space.start(x)
        return False

    @property
    def _is_first_step(self) -> bool:
        """Whether no step has been accepted since ``start``."""
        return self.distance == 0

    def _propose(self, space: Composite) -> Proposal:
        """Return the minimiser of the model at the iterate, plus the Ψ of ``space``."""
        x = self.point.x
        g = self.point.cut.slope
        with np.errstate(all="ignore"):
            if space.quadratic:
                return quadratic_proposal(space, self.pairs, self.diagonal, x, g, self.stretch)
            return ProxModel(space, self.pairs, self.diagonal, x, g, self.stretch).minimise()

    def _should_give_up(self, trial: Trial, share: float, backtracks: int) -> bool:
        """Return whether shortening this rejected trial to ``share`` is not worth a call."""
        if self._is_first_step and trial.predicted <= 2 * self.allowances.of_value(self.point):
            return True  # the search started at a minimiser, as far as the values can tell
        if share < KINK_SHARE:
            return True
        return backtracks >= BACKTRACKS_IF_ROUGH and self.evaluator.roughness > MAX_ROUGHNESS

    def _accept(self, trial: Trial, t: float, space: Composite, mode: Mode) -> None:
        """Move to the trial's point, and learn from the step if it showed curvature."""
        point = trial.answer.point
        self.predicted_decrease = trial.predicted
        noise = torch.finfo(point.x.dtype).eps * MIN_CURVATURE_ROUNDINGS * trial.predicted
        if trial.curvature > noise and trial.squared_length > 0:
            self._learn(trial, space, mode)
            self.stretch = 1.0
        elif t == 1:
            self.stretch *= STRETCH
        else:
            self.stretch = 1.0
        self.point = point
        self.distance = math.sqrt(trial.squared_length)

    def _learn(self, trial: Trial, space: Composite, mode: Mode) -> None:
        """Add the pair of the step from the iterate to the trial, and update the diagonal and L."""
        s = trial.answer.move
        y = trial.answer.point.cut.slope - self.point.cut.slope
        if space.quadratic:
            y = space.add_ridge(y, s)
        pair = self.pairs.add(s, y, 1 / math.sqrt(trial.curvature), invert=space.quadratic)
        has_uneven_ridge = space.quadratic and space.curvature is None
        if self.pairs.added == 1 and has_uneven_ridge:
            free = torch.as_tensor(space.ridges(pair.y)) == 0
            self.diagonal = self.diagonal_update.balanced(self.diagonal, pair.y, free)
        if (self.pairs.added - 1) % DIAGONAL_PERIOD == 0:
            exponent = self._scale_exponent(mode)
            self.diagonal = self.diagonal_update.fitted(self.diagonal, pair, exponent)
        self.L = trial.curvature / trial.squared_length

    def _scale_exponent(self, mode: Mode) -> float:
        """Return the diagonal's exponent p, from 0 for the shortest steps to 1 for the longest."""
        if not self.evaluator.space.quadratic:
            return SCALE_EXPONENT_WITH_PROX
        if mode is Mode.PLAIN:
            # On a smooth F, a large scale overshoots along the stiff directions that no pair holds.
            return SCALE_EXPONENT * (self.pairs.capacity / MAX_PAIRS)
        return SCALE_EXPONENT

    def save(self, record: Record) -> None:
        super().save(record)
        if self.running:
            point = self.point
            record.numbers[self.SECTION] |= {"point": point.numbers()} | self.pairs.numbers()
            record.vectors |= {"origin": point.x, "v": point.cut.slope, "model": self.diagonal}
            if point.duals is not None:
                record.own["duals of the search"] = point.duals

    def load(self, record: Record) -> None:
        super().load(record)
        saved = record.numbers.get(self.SECTION, {})
        self.running = "point" in saved
        if self.running:
            vectors = record.vectors
            duals = record.own.get("duals of the search")
            self.point = Point.restored(saved["point"], vectors["origin"], vectors["v"], duals)
            self.diagonal = vectors["model"]
            self.pairs.restore(saved)
