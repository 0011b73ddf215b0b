"""For very tall data: solve on the rows near a kink, with the others merged into two.

Merging rows only lowers the loss, so the small problem's multipliers are feasible for the whole.
The gap is always measured on the whole, and the plain solver takes over if screening fails.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .design import Dense
from .model import Model
from .solver import Estimate, Warm, solve

LARGE = 2**23  # entries of X
ROWS_PER_COLUMN = 300
# For each round: the share of the rows that is kept, and the gap that will do.
ROUNDS = ((0.25, 1e-3), (0.05, 0.0), (0.15, 0.0))


def solve_screened(model: Model, warm: Warm, tol: float, max_steps: int) -> Iterator[Estimate]:
    X, loss = model.X, model.loss
    tall = X.rows * X.columns > LARGE and X.rows > ROWS_PER_COLUMN * X.columns
    suits = tall and not warm and not loss.softness and max_steps >= 100 and loss.weight.all()
    if model.whitened or not (suits and isinstance(X, Dense)):
        yield from solve(model, warm, tol, max_steps)
        return

    sample = np.sort(np.random.default_rng(0).permutation(X.rows)[: X.rows // 10])
    rows = torch.from_numpy(sample).to(X.device)
    part = loss.take(rows)
    small = replace(model, X=X.take(rows), loss=replace(part, weight=10 * part.weight), far=None)
    *_, best = solve(small, None, 1e-2, max_steps // 5)
    known = None
    for share, enough in ROUNDS:
        small, rows, merged, guess = _merge(model, X, best.coef, share)
        start = (guess if known is None else known)[rows]
        start = torch.cat([start, small.loss.upper[len(rows) :] + small.loss.lower[len(rows) :]])
        *_, found = solve(small, (best.coef, start), max(tol / 2, enough), max_steps // 5)
        known = torch.zeros_like(guess).index_copy_(0, rows, found.multipliers[: len(rows)])
        for members, multiplier in zip(merged, found.multipliers[len(rows) :], strict=True):
            known += members * multiplier
        objective, bound = model.objective(found.coef), model.lower_bound(known, found.coef)
        gap = model.gap(objective, bound, found.coef)
        best = Estimate(found.coef, known, objective, bound, gap).after(found).after(best)
        yield best
        if gap <= tol:
            return
        if gap > 0.1:  # the kept rows did not hold the solution in place
            break
    for found in solve(model, (best.coef, best.multipliers), tol, max_steps - best.steps):
        yield found.after(best)


def _merge(
    model: Model, X: Dense, coef: Tensor, share: float
) -> tuple[Model, Tensor, list[Tensor], Tensor]:
    """The small problem, its kept rows, each merged row's members, and the multipliers at coef."""
    loss = model.loss
    residual = loss.target - model.scores(coef)
    distance = residual.abs() - loss.tube
    guess = torch.where(residual > 0, loss.upper, loss.lower) * (distance > 0)
    rows = (
        distance.abs().topk(int(share * X.rows), largest=False, sorted=False).indices.sort().values
    )
    rest, part = guess.index_fill(0, rows, 0.0), loss.take(rows)
    merged = [members for members in (rest > 0, rest < 0) if members.any()]
    features = X.X.new_empty((len(rows) + len(merged), X.columns))
    torch.index_select(X.X, 0, rows, out=features[: len(rows)])
    extra = features.new_zeros((4, len(merged)))
    for index, members in enumerate(merged):
        weight, bound = loss.weight * members, rest[members][0]  # all members have this bound
        features[len(rows) + index] = X.rmv(weight) / (mass := weight.sum())
        row = weight.dot(loss.target) / mass, mass, bound.clamp_max(0), bound.clamp_min(0)
        extra[:, index] = torch.stack(row)
    columns = torch.stack([part.target, part.weight, part.lower, part.upper])
    target, weight, lower, upper = torch.cat([columns, extra], 1)
    small = replace(loss, target=target, weight=weight, lower=lower, upper=upper)
    return replace(model, X=Dense(features), loss=small, far=None), rows, merged, guess
