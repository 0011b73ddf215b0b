"""From checked arrays to coefficients: the data is prepared once, and serves every class."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .design import Dense, centred, design, without_empty_columns
from .model import Model
from .outliers import solve_robustly
from .penalty import Penalty
from .screening import solve_screened
from .solver import Estimate, Warm
from .terms import Loss
from .together import head_starts
from .whitening import is_ill_conditioned, whiten

ITERATIONS_PER_STEP = 10  # of a first-order method, which cost about as much as one Newton step

Last = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # coefficients, intercepts, multipliers


class Prepared:
    """The data without empty columns; centred and whitened, if it is badly conditioned."""

    def __init__(self, X: Any, penalty: Penalty, intercept: bool, weight: Tensor) -> None:
        self.width, self.intercept = X.shape[1], intercept
        X, used = without_empty_columns(X)
        self.used = slice(None) if used is None else used
        if used is not None:
            penalty = penalty.take(torch.from_numpy(used).to(weight.device))
        self.given = self.X = design(X, weight.device)
        self.penalty, self.means, self.whitened = penalty, None, None
        if intercept:
            self.X, self.means = centred(self.given)
        ridge = penalty.each(weight.new_zeros(self.X.columns)) * (penalty.l2 / weight.sum())
        if is_ill_conditioned(self.X, intercept, ridge):
            self.X = Dense(self.given.dense())
            if intercept:
                self.X, self.means = centred(self.X, always=True)
            self.whitened = whiten(self.X.dense(), self.means)

    def starts(
        self, losses: Sequence[Loss], last: Last | None, tol: float, max_steps: int
    ) -> list[tuple[Warm, int]]:
        """For each class, where its solver starts, and the steps that it took to get there."""
        like = losses[0].weight
        if last is None:
            most = ITERATIONS_PER_STEP * (max_steps // 2)
            suits = most and not self.whitened
            found = (
                head_starts(self.X, losses, self.penalty, self.intercept, tol, most)
                if suits
                else None
            )
            if not found or not all(start.w.isfinite().all() for start in found):
                return [(None, 0)] * len(losses)
            return [
                (
                    (self._joined(s.w, s.intercept), s.multipliers),
                    -(-s.iterations // ITERATIONS_PER_STEP),
                )
                for s in found
            ]
        coef, intercepts, multipliers = last
        if multipliers is None or multipliers.shape[1] != len(like):
            multipliers = np.zeros((len(losses), len(like)))
        warm: list[tuple[Warm, int]] = []
        for row, b, alpha in zip(coef[:, self.used], intercepts, multipliers, strict=True):
            w = like.new_tensor(row.clip(min=0) if self.penalty.positive else row)
            shift = 0.0 if self.means is None else float(self.means.dot(w))
            warm.append(((self._joined(w, b + shift), like.new_tensor(alpha)), 0))
        return warm

    def _joined(self, w: Tensor, b: float) -> Tensor:
        return torch.cat([w, w.new_full((int(self.intercept),), b)])

    def fit(
        self, loss: Loss, start: tuple[Warm, int], tol: float, max_steps: int
    ) -> Iterator[Estimate]:
        model, (warm, spent) = (
            Model(self.X, loss, self.penalty, self.intercept, self.whitened),
            start,
        )
        for found in solve_robustly(solve_screened, model, warm, tol, max_steps - spent):
            estimate = replace(found, steps=found.steps + spent)
            yield estimate
        coef = estimate.coef.clone()
        if self.means is not None:
            coef[-1] -= self.means.dot(coef[:-1])
        if self.whitened:  # huge coefficients that cancel lose digits on the columns as given
            given = replace(model, X=self.given, whitened=None)
            # Another order of summation rounds otherwise, independently from row to row.
            sizes = self.given.dense().abs().mv(coef[: self.X.columns].abs())
            blur = torch.finfo(coef.dtype).eps * float(
                (loss.weight * estimate.multipliers * sizes).norm()
            )
            gap = given.gap(given.objective(coef) + blur, estimate.lower_bound, coef)
            estimate = replace(estimate, gap=max(estimate.gap, gap))
        yield replace(estimate, coef=coef)

    def coefficients(self, estimates: list[Estimate]) -> tuple[np.ndarray, np.ndarray]:
        """A row for all the columns given, and an intercept, for each."""
        rows = np.stack([estimate.coef.cpu().numpy() for estimate in estimates])
        coef = np.zeros((len(rows), self.width))
        coef[:, self.used] = rows[:, : self.X.columns]
        return coef, rows[:, -1].copy() if self.intercept else np.zeros(len(rows))
