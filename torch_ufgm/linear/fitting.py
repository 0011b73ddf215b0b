"""From checked arrays to coefficients: the data is prepared once, and serves every class."""

from __future__ import annotations

from collections.abc import Iterator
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
from .solver import Estimate
from .terms import Loss
from .whitening import is_ill_conditioned, whiten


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

    def fit(
        self,
        loss: Loss,
        last: tuple[np.ndarray, float, np.ndarray | None] | None,
        tol: float,
        max_steps: int,
    ) -> Iterator[Estimate]:
        """``last`` has the coefficients, intercept and perhaps multipliers to go on from."""
        model, warm, like = (
            Model(self.X, loss, self.penalty, self.intercept, self.whitened),
            None,
            loss.weight,
        )
        if last:
            w, multipliers = like.new_tensor(last[0][self.used]), last[2]
            w = w.clamp_min(0) if self.penalty.positive else w
            shift = 0.0 if self.means is None else float(self.means.dot(w))
            fits = multipliers is not None and len(multipliers) == len(like)
            warm = (
                model.padded(w, last[1] + shift),
                like.new_tensor(multipliers) if fits else 0 * like,
            )
        for estimate in solve_robustly(solve_screened, model, warm, tol, max_steps):
            yield estimate
        coef = estimate.coef.clone()
        if self.means is not None:
            coef[-1] -= self.means.dot(coef[:-1])
        if self.whitened:  # huge coefficients that cancel lose digits on the columns as given
            given = replace(model, X=self.given, whitened=None)
            gap = given.gap(given.objective(coef), estimate.lower_bound, coef)
            estimate = replace(estimate, gap=max(estimate.gap, gap))
        yield replace(estimate, coef=coef)

    def coefficients(self, estimates: list[Estimate]) -> tuple[np.ndarray, np.ndarray]:
        """A row for all the columns given, and an intercept, for each."""
        rows = np.stack([estimate.coef.cpu().numpy() for estimate in estimates])
        coef = np.zeros((len(rows), self.width))
        coef[:, self.used] = rows[:, : self.X.columns]
        return coef, rows[:, -1].copy() if self.intercept else np.zeros(len(rows))
