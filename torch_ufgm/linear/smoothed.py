"""The training problem with its kinks smoothed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .metric import Metric
from .model import ROUNDING, Model
from .terms import Loss, SmoothLoss

SIGN_SLOPE = 0.1  # of the most that the data can pull a coefficient: a typical pull below zero


class Point(NamedTuple):
    x: Tensor
    F: float
    rounding: float


class SmoothProblem:
    """F is the smoothed loss plus the penalty.

    An L1 penalty and a sign constraint are smoothed too: they are a second loss, on the
    coefficients scaled to their columns.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.space = model, Metric(model)
        self.sizes = [model.size, model.X.rows]  # a point is its coefficients, then its scores
        penalty, ones = model.penalty, model.loss.weight.new_ones(model.X.columns)
        penalised = model.padded(penalty.each(ones))
        self.ridge = penalty.l2 * penalised
        self.scale = model.squares.sqrt()
        # Coefficients with no ridge get a trace of curvature; solving by rows needs a larger one.
        trace = 1e-14 if model.size <= model.X.rows else 1e-10
        self.cushion = (self.ridge == 0) * model.squares * (model.mass * trace)
        if model.whitened:  # the metric adds that trace in the whitened basis
            self.cushion.zero_()
        self.losses = [model.loss]
        if penalty.kinked:
            lower = -penalised * bool(penalty.l1)
            upper = model.padded(math.inf * ones) if penalty.positive else penalised
            # The slope that a multiplier of 1 stands for.
            self.unit = penalty.l1 or SIGN_SLOPE * model.mass * self.scale
            self.losses.append(Loss(torch.zeros_like(lower), self.unit / self.scale, lower, upper))
        self.evaluations = 0
        self._share = 1.0
        if penalty.l2 and model.size > model.X.rows:  # wide data is separable, or nearly
            stiffness = model.mass * float(model.squares.mean()) / penalty.l2
            self._share = min(1e3 / stiffness, 1.0)

    def centers(self, multipliers: Tensor) -> list[Tensor]:
        """The data's multipliers, and those of an L1 penalty that balance them best."""
        model = self.model
        return [multipliers] + [
            (model.back(model.loss.weight * multipliers) / -self.unit).clamp(l1.lower, l1.upper)
            for l1 in self.losses[1:]
        ]

    def smooth(self, centers: Sequence[Tensor], sigma: float) -> None:
        # Where the data's multipliers stay far inside their bounds, as when it is separable,
        # their sigma is cut to match.
        if largest := float(centers[0].abs().max()):
            self._share = min(30 * largest, 2 * self._share, 1.0)
        sigmas = [self._share * sigma, 3 * sigma]
        self.terms = [SmoothLoss(*args) for args in zip(self.losses, centers, sigmas, strict=False)]

    def _arguments(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The coefficients, and what each term takes."""
        coef, scores = x.split_with_sizes(self.sizes)
        return coef, [scores, self.scale * coef] if self.losses[1:] else [scores]

    def evaluate(self, x: Tensor) -> Point:
        """The value. A gradient costs a product with X, so it waits until a trial is accepted."""
        self.evaluations += 1
        coef, arguments = self._arguments(x)
        self._shrink = self.ridge * coef
        values = [term.move_to(at) for term, at in zip(self.terms, arguments, strict=True)]
        ridge, *read = torch.stack([self._shrink.dot(coef), *values]).tolist()
        parts = [ridge / 2, *(value / t.sigma for value, t in zip(read, self.terms, strict=False))]
        F = sum(parts) if math.isfinite(sum(parts)) else math.inf
        return Point(x, F, ROUNDING * sum(map(abs, parts)))

    def linearise(self) -> float:
        """Fit the metric at the point evaluated last, and return the Newton decrement."""
        data = self.terms[0]
        gradient = self._shrink - self.model.back(data.pull)
        diagonal = self.ridge.add(self.cushion, alpha=data.curvature)
        for l1 in self.terms[1:]:
            gradient -= self.scale * l1.pull
            diagonal += l1.curvature * l1.active() * self.model.squares
        decrement = self.space.fit(diagonal, data.active(), data.curvature, gradient)
        self._fitted_multipliers = data.multipliers
        return decrement

    def rise(self) -> Callable[[float], float]:
        """How much the slope along the Newton direction has risen after a step of length t."""
        d, changes = self._arguments(self.space.direction)
        rises = [term.rise(change) for term, change in zip(self.terms, changes, strict=True)]
        bend = float(d.dot(self.ridge * d))
        return lambda t: sum(rise(t) for rise in rises) + t * bend

    def predicted_multipliers(self) -> Tensor:
        """Those after a full step, were the active rows to stay: they balance the penalty."""
        change = self.space.direction[self.model.size :] * (self.space.weights > 0)
        return self._fitted_multipliers.add(change, alpha=self.terms[0].curvature)

    def drift(self) -> Tensor:
        """How the minimiser moves when the centres move to the multipliers, if no row switches."""
        data, *others = (term.active() * (term.multipliers - term.center) for term in self.terms)
        pull = self.model.back(data)
        return self.space.solve(pull + self.scale * others[0] if others else pull)

    def coefficients(self, point: Point) -> Tensor:
        """With exact zeros wherever an L1 penalty's multiplier is not at a bound."""
        coef = point.x[: self.model.size]
        if not self.losses[1:]:
            return coef
        negative = (coef < 0) & (self.losses[1].upper == math.inf)
        return coef.masked_fill((self.terms[1].active() > 0) | negative, 0.0)
