"""Proximal L-BFGS with a learnt diagonal. It has an iterate of its own, and claims no rate."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...composite import Composite
from ...oracle.allowances import Allowances
from ...oracle.call import Mode
from ...oracle.evaluator import Answer, Evaluator
from ...oracle.point import Point
from ...saved import Record, Saved, keys
from .model import ProxModel, with_ridge
from .pairs import Pairs

MOST_PAIRS = 40  # with a ridge or no prox, where a pair costs only passes over its two rows
PAIRS_WITH_PROX = 8  # each Newton step on the model costs their square
PAIR_ENTRIES = 2**20  # a large problem keeps only so many entries of steps,
LEAST_PAIRS = 4  # but at least this many pairs
# BFGS mends a scale that is too large quickly, and one that is too small slowly. A prox holds most
# entries still, so the others can take longer steps than the pairs suggest.
BOLDNESS, BOLDNESS_WITH_PROX = 0.25, 0.5
ARMIJO = 1e-4  # the share of the predicted gain that a step must deliver
STRETCH = 4  # after a whole step that found no curvature, the next is this many times longer
MAX_BACKTRACKS = 24  # each takes off at least half, and mostly far more
AT_A_KINK = 1e-6  # a step that must be cut to this share at once started at one
ROUGH = 0.25  # above this roughness, quadratic models stop paying


def _shorter(predicted: float, gain: float, answer: Answer, change: float) -> float:
    """The share of a rejected step to try next."""
    # A parabola's least point is far too near if F shot up, and too far if it bent early and then
    # went straight. The place where the two tangents cross shows the second.
    parabola = min(max(predicted / (2 * (predicted - gain)), 0.1), 0.5)
    bend = answer.end_slope - answer.start_slope
    crossing = (answer.end_slope - change) / bend if bend > 0 else 1.0
    return min(parabola, 2 * crossing) if crossing > -AT_A_KINK else parabola


def room_for_pairs(rows: int, space: Composite) -> int:
    """A third of the rows, and at least two, stay with the cuts."""
    return min(MOST_PAIRS, rows // 3, (rows - 2) // 2) if space.euclidean else 0


class Search(Saved):
    SECTION, KEYS = "search", keys("stretch L stride", outlook="predicted_decrease")
    point: Point  # the iterate, while it is running
    diagonal: Tensor  # the inverse Hessian that the pairs correct

    def __init__(self, evaluator: Evaluator, allowances: Allowances, pairs: Pairs) -> None:
        self.evaluator = evaluator
        self.allowances = allowances
        self.pairs = pairs
        self.running = False
        self.stretch = 1.0  # of the next step
        self.predicted_decrease = math.inf  # the gain that the last step predicted
        self.L = math.nan  # the curvature along it
        self.stride = 0.0  # its length
        self.rejected = 0  # trials in the last step
        self.misfit = 0.0  # the most that their values missed what their slopes allow

    def start(self, y: Point, L: float, mode: Mode) -> None:
        self.running = True
        self.pairs.clear()
        space = self.evaluator.space
        # Each pair costs passes at every step. Where kinks keep switching, old ones add little.
        entries = PAIR_ENTRIES if mode is Mode.PLAIN and space.quadratic else PAIR_ENTRIES // 4
        most = MOST_PAIRS if space.quadratic else PAIRS_WITH_PROX
        self.pairs.set_capacity(min(max(entries // space.size, LEAST_PAIRS), most))
        self.pairs.memory.release_weights()
        self.diagonal = self.evaluator.space.join(
            lambda b, x: torch.full_like(x, 1 / L) / b.metric, y.x
        )
        self.point, self.stretch, self.predicted_decrease, self.L, self.stride = (
            y,
            1.0,
            math.inf,
            L,
            0.0,
        )

    def _boldness(self, mode: Mode) -> float:
        """On a smooth F, a large scale overshoots along the stiff directions that no pair holds."""
        if not self.evaluator.space.quadratic:
            return BOLDNESS_WITH_PROX
        return BOLDNESS * (self.pairs.capacity / MOST_PAIRS if mode is Mode.PLAIN else 1)

    def stop(self) -> None:
        del self.point, self.diagonal
        self.running = False
        self.pairs.clear()

    def reevaluate(self, point: Point) -> None:
        """F has changed, and ``point`` is a new call at the iterate. The pairs are kept."""
        self.point = point

    def stiffen(self, factor: float) -> None:
        """F's curvature has been multiplied by about ``factor``."""
        self.pairs.scale_curvature(factor)
        self.diagonal = self.diagonal / factor

    def step(self, space: Composite, project: bool, mode: Mode) -> bool:
        """One step on F and ``space``'s Ψ; False if there is none to be had.

        With ``project``, shortened steps are put back in the domain, which may not be convex.
        """
        base, t, self.misfit = self.point, 1.0, 0.0
        arguments = space, self.pairs, self.diagonal, base.x, base.cut.slope, self.stretch
        with np.errstate(all="ignore"):
            proposal = (
                with_ridge(*arguments) if space.quadratic else ProxModel(*arguments).minimise()
            )
        x, move = proposal.x, proposal.move
        for rejected in range(MAX_BACKTRACKS):
            # Near the end the slopes of F and Ψ cancel, so both must see the same rounding of x.
            answer = self.evaluator.trial(
                x,
                base,
                scalars=proposal.sizes,
                along={"descent": proposal.slope},
                mode=mode,
                move=move,
            )
            point = answer.point
            start_slope = answer.start_slope
            end_slope = answer.end_slope
            squared = answer.scalars["squared_length"]
            along = answer.scalars["descent"] - start_slope
            bend = answer.scalars.get("bend", (space.curvature or 0.0) * squared)
            if project:  # a nonconvex Ψ may rise by more than its subgradient says
                along = max(along, point.psi - base.psi)
            predicted, bend = -(start_slope + along), t * t * bend
            if math.inf > point.F and not predicted > 0:
                return False
            change = point.smoothed_F - base.smoothed_F
            rounding = self.allowances.of_difference(point, base)
            if math.inf > point.F:
                misfit = max(start_slope - change, change - end_slope) - rounding
                self.misfit = max(self.misfit, math.inf if point.terms.faults else misfit)
            if abs(change - (start_slope + end_slope) / 2) <= rounding:
                change = (
                    start_slope + end_slope
                ) / 2  # slopes go on telling where values no longer do
            # Ψ's own values may show more gain than the bound on its rise.
            gain = max(
                -(change + along + bend / 2),
                base.smoothed_F + base.psi - point.smoothed_F - point.psi - rounding,
            )
            accepted = gain >= ARMIJO * predicted and math.inf > point.F
            if accepted or self.stride:  # the very first trial is a guess, of any length
                self.evaluator.update_roughness(base, answer, misled=not accepted)
            if accepted:
                self.rejected, self.predicted_decrease = rejected, predicted
                self._accept(
                    space, mode, answer, t, end_slope - start_slope + bend, t * t * squared
                )
                return True
            share = _shorter(predicted, gain, answer, change) if math.inf > point.F else 1 / STRETCH
            at_the_bottom = not self.stride and predicted <= 2 * self.allowances.of_value(base)
            if (
                at_the_bottom
                or share < AT_A_KINK
                or (rejected > 1 and self.evaluator.roughness > ROUGH)
            ):
                return False
            t *= share
            x, move = base.x.lerp(proposal.x, t), None
            x = space.start(x) if project else x
        return False

    def _accept(
        self, space: Composite, mode: Mode, answer: Answer, t: float, bend: float, squared: float
    ) -> None:
        base, point = self.point, answer.point
        stretch, diagonal = STRETCH * self.stretch if t == 1 else 1.0, self.diagonal
        if bend > torch.finfo(point.x.dtype).eps * 16 * self.predicted_decrease and squared > 0:
            y = point.cut.slope - base.cut.slope
            if space.quadratic:
                y = space.add_ridge(y, answer.move)
            s, y = self.pairs.add(answer.move, y, 1 / math.sqrt(bend), invert=space.quadratic)
            if self.pairs.added == 1 and space.quadratic and space.curvature is None:
                diagonal = self.pairs.balanced(diagonal, y, torch.as_tensor(space.ridges(y)) == 0)
            if self.pairs.added % 2:  # learning from every pair would save few calls
                diagonal = self.pairs.learn_diagonal(diagonal, s, y, self._boldness(mode))
            self.L, stretch = bend / squared, 1.0
        self.point, self.diagonal, self.stretch, self.stride = (
            point,
            diagonal,
            stretch,
            math.sqrt(squared),
        )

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
        saved, vectors = record.numbers.get(self.SECTION, {}), record.vectors
        self.running = "point" in saved
        if self.running:
            duals = record.own.get("duals of the search")
            self.point = Point.restored(saved["point"], vectors["origin"], vectors["v"], duals)
            self.diagonal = vectors["model"]
            self.pairs.restore(saved)
