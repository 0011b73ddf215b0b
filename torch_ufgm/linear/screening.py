"""Solves very tall, dense problems on the rows near a kink, with the other rows merged into two.

Most rows end far from a kink of the loss, with their multiplier at a bound. A rough fit to a sample
shows which. Those at the upper bound are replaced by their weighted mean, and so are those at the
lower bound. By Jensen's inequality merging can only lower the loss, and the multipliers of the
reduced problem are feasible for the whole one.

The gap is always measured on the whole problem. If screening fails, the plain solver takes over.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .design import DenseDesign
from .dual_bound import DualBound
from .estimate import Estimate, WarmStart
from .loss import Loss
from .problem import TrainingProblem
from .solver import solve

# X must have more entries than this to be screened. Raising it leaves more to the plain solver.
MIN_ENTRIES = 2**23
# X must also have more rows than this for each column. Raising it screens only taller data.
MIN_ROWS_PER_COLUMN = 300
# Screening needs a budget of at least this many steps. Raising it leaves more of the short fits to
# the plain solver.
MIN_STEPS = 100
# The sample and each reduced problem get the budget of steps divided by this. Raising it leaves
# more steps for the plain solver.
BUDGET_PARTS = 5
# The sample has one in this many rows. Raising it makes the first fit cheaper and rougher.
ROWS_PER_SAMPLED_ROW = 10
# The relative gap to which the sample is solved. Raising it makes that fit cheaper and rougher.
SAMPLE_TOLERANCE = 1e-2
# The share of the tolerance to which a reduced problem is solved. Raising it saves steps, but
# leaves less room for the loss that merging hides.
REDUCED_TOLERANCE_SHARE = 0.5
# A gap above this on the whole problem shows that the kept rows did not determine the solution, and
# ends the screening. Raising it tries the later stages more often.
FAILED_GAP = 0.1


class _Stage(NamedTuple):
    """The size of one reduced problem, and how exactly it is solved."""

    kept_share: float  # of the rows. Raising it merges fewer rows wrongly, and costs more per step
    sufficient_gap: float  # a relative gap that ends the stage even if it exceeds the tolerance


# The reduced problems that are tried in turn, each screened by the solution of the one before.
STAGES = (
    _Stage(kept_share=0.25, sufficient_gap=1e-3),
    _Stage(kept_share=0.05, sufficient_gap=0.0),
    _Stage(kept_share=0.15, sufficient_gap=0.0),
)


def solve_screened(
    problem: TrainingProblem, warm: WarmStart | None, tol: float, max_steps: int
) -> Iterator[Estimate]:
    """Yield estimates as ``solver.solve`` does, by way of reduced problems where that pays."""
    if warm is not None or max_steps < MIN_STEPS or not _suits_screening(problem):
        yield from solve(problem, warm, tol, max_steps)
        return

    stage_steps = max_steps // BUDGET_PARTS
    best = _last(solve(_sampled(problem), None, SAMPLE_TOLERANCE, stage_steps))
    multipliers = None  # of all the rows, once a stage has found them
    for stage in STAGES:
        reduction = _Reduction(problem, best.coef, stage.kept_share)
        start = WarmStart(best.coef, reduction.reduce(multipliers))
        stage_tol = max(REDUCED_TOLERANCE_SHARE * tol, stage.sufficient_gap)
        found = _last(solve(reduction.problem, start, stage_tol, stage_steps))
        multipliers = reduction.expand(found.multipliers)
        best = _measured(problem, found.coef, multipliers).after(found).after(best)
        yield best
        if best.gap <= tol:
            return
        if best.gap > FAILED_GAP:
            break
    for found in solve(problem, best.as_warm_start(), tol, max_steps - best.steps):
        yield found.after(best)


def _suits_screening(problem: TrainingProblem) -> bool:
    """Return whether the data is dense and very tall, with a piecewise linear loss on every row."""
    X = problem.X
    if not isinstance(X, DenseDesign) or problem.whitened is not None:
        return False
    is_tall = X.rows * X.columns > MIN_ENTRIES and X.rows > MIN_ROWS_PER_COLUMN * X.columns
    return is_tall and problem.loss.softness == 0 and bool(problem.loss.weight.all())


def _sampled(problem: TrainingProblem) -> TrainingProblem:
    """Return the problem on a repeatable random sample of its rows, weighted to stand for all."""
    X = problem.X
    shuffled = np.random.default_rng(0).permutation(X.rows)
    rows = torch.from_numpy(np.sort(shuffled[: X.rows // ROWS_PER_SAMPLED_ROW])).to(X.device)
    loss = problem.loss.take_rows(rows)
    loss = replace(loss, weight=ROWS_PER_SAMPLED_ROW * loss.weight)
    return replace(problem, X=X.take_rows(rows), loss=loss, outliers=None)


def _measured(problem: TrainingProblem, coef: Tensor, multipliers: Tensor) -> Estimate:
    """Return the objective, the lower bound and the gap that these points have in ``problem``."""
    objective = problem.objective(coef)
    lower_bound = DualBound(problem).near(multipliers, coef)
    gap = problem.relative_gap(objective, lower_bound, coef)
    return Estimate(coef, multipliers, objective, lower_bound, gap)


def _last(estimates: Iterator[Estimate]) -> Estimate:
    """Run a solver to its end, and return its result."""
    return deque(estimates, maxlen=1).pop()


class _Reduction:
    """A problem of the rows nearest to a kink at ``coef``, followed by up to two merged rows.

    Rows that lie inside the loss's tube, or on a flat piece, and are not kept are dropped.
    """

    def __init__(self, whole: TrainingProblem, coef: Tensor, kept_share: float) -> None:
        loss = whole.loss
        residuals = loss.target - whole.scores(coef)
        beyond_kink = residuals.abs() - loss.tube
        count = int(kept_share * whole.X.rows)
        nearest = beyond_kink.abs().topk(count, largest=False, sorted=False).indices
        self._whole = whole
        self._kept = nearest.sort().values  # the indices of the rows that are kept as they are
        # The multipliers that maximise the unsmoothed loss at coef.
        self._guess = loss.upper.where(residuals > 0, loss.lower).where(beyond_kink > 0, 0.0)
        others = self._guess.index_fill(0, self._kept, 0.0)
        # For each merged row, a mask of its members. They all have the same multiplier.
        self._groups = [members for members in (others > 0, others < 0) if members.any()]
        self.problem = replace(whole, X=self._design(), loss=self._loss(), outliers=None)

    def reduce(self, multipliers: Tensor | None) -> Tensor:
        """Return the reduced problem's multipliers, given those of all the rows or else a guess."""
        if multipliers is None:
            multipliers = self._guess
        loss = self.problem.loss
        merged = slice(len(self._kept), None)
        nonzero_bounds = loss.upper[merged] + loss.lower[merged]  # one of the two is zero
        return torch.cat([multipliers[self._kept], nonzero_bounds])

    def expand(self, multipliers: Tensor) -> Tensor:
        """Return the multipliers of all the rows, given those of the reduced problem."""
        count = len(self._kept)
        expanded = torch.zeros_like(self._guess).index_copy_(0, self._kept, multipliers[:count])
        for members, multiplier in zip(self._groups, multipliers[count:], strict=True):
            expanded = multiplier.where(members, expanded)
        return expanded

    def _design(self) -> DenseDesign:
        """Return the kept rows of X, followed by each group's weighted mean."""
        X = self._whole.X
        count = len(self._kept)
        rows = X.dense().new_empty((count + len(self._groups), X.columns))
        torch.index_select(X.dense(), 0, self._kept, out=rows[:count])
        for index, members in enumerate(self._groups, start=count):
            weight = self._whole.loss.weight.where(members, 0.0)
            rows[index] = X.rmv(weight) / weight.sum()
        return DenseDesign(rows)

    def _loss(self) -> Loss:
        """Return the loss of the kept rows, followed by that of each group."""
        parts = [self._whole.loss.take_rows(self._kept)]
        parts += [self._merged_loss(members) for members in self._groups]
        return replace(
            self._whole.loss,
            target=torch.cat([part.target for part in parts]),
            weight=torch.cat([part.weight for part in parts]),
            lower=torch.cat([part.lower for part in parts]),
            upper=torch.cat([part.upper for part in parts]),
        )

    def _merged_loss(self, members: Tensor) -> Loss:
        """Return one row with the group's total weight and mean target.

        Its multiplier may lie between zero and the bound that the members share.
        """
        loss = self._whole.loss
        weight = loss.weight.where(members, 0.0)
        total = weight.sum(0, keepdim=True)
        bound = self._guess[members][:1]
        return replace(
            loss,
            target=weight.dot(loss.target) / total,
            weight=total,
            lower=bound.clamp_max(0),
            upper=bound.clamp_min(0),
        )
