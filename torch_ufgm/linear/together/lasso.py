"""With L1 and a smooth loss: accelerated prox steps on the columns that can be nonzero."""

from __future__ import annotations

import torch
from torch import Tensor

from ...prox.shrink import ratio, soft_threshold
from ..design import Design
from ..penalty import Penalty
from .classes import Classes, Start, dots, starts

ROUND = 32  # iterations, between looks at all columns and at the gaps
NEARLY = 0.8  # a column is in the working set if its slope is this share of its penalty
INACTIVE = 0.02  # of its curvature, which a row on a flat piece still lends the metric
EASE, STIFFEN = 0.9, 1.3  # L after an accepted step, and at least after a rejected one
PATIENCE = 8  # rounds, in which the gaps must halve, or Newton's method is better


def fit_lasso(X: Design, classes: Classes, penalty: Penalty, tol: float, most: int) -> list[Start]:
    count = classes.target.shape[1]
    scale = penalty.each(classes.weight.new_zeros(X.columns))[:, None]
    W, b = scale.new_zeros((X.columns, count)), scale.new_zeros(count)
    multipliers, L = torch.zeros_like(classes.target), torch.ones_like(b)
    left, history, iterations = torch.arange(count, device=X.device), [], 0
    while True:
        w, part = W[:, left], classes.picked(lambda x, left=left: x[:, left])  # type: ignore[misc]
        scores = X.mm(w)
        u = (part.target - scores - b[left]) / part.softness
        b[left] += (part.balance(u) + part.balance(u)) * part.softness
        alpha = multipliers[:, left] = part.clip(u)
        push = penalty.push(X.rmm(part.weight * alpha)) / scale
        objective = part.value(scores + b[left]) + dots(
            scale * w, penalty.l1 * w.sign() + penalty.l2 / 2 * w
        )
        if penalty.l2:
            dual = part.dual(alpha) - dots(scale, (push - penalty.l1).clamp_min(0).square()) / (
                2 * penalty.l2
            )
        else:
            dual = part.dual(alpha * (penalty.l1 / push.amax(0)).clamp_max(1))
        history.append(float((gaps := 1 - dual / objective).median()))
        kept = (gaps > tol).nonzero().squeeze(1)
        slow = len(history) > PATIENCE and not history[-1] < history[-1 - PATIENCE] / 2
        if not len(kept) or slow or iterations >= most:
            return starts(W, b, multipliers, iterations)
        left, part = left[kept], part.picked(lambda x, kept=kept: x[:, kept])  # type: ignore[misc]
        columns = ((push > NEARLY * penalty.l1) | (w != 0))[:, kept].any(1).nonzero().squeeze(1)
        # Momentum pays over longer stretches as the fit gets closer.
        steps = min(ROUND + iterations // 2, most - iterations)
        place = columns[:, None], left
        W[place], b[left], L[left] = _accelerate(
            X.take_columns(columns),
            part,
            penalty.take(columns),
            W[place],
            b[left],
            L[left],
            alpha[:, kept] != 0,
            steps,
        )
        iterations += steps


def _accelerate(
    X: Design,
    classes: Classes,
    penalty: Penalty,
    W: Tensor,
    b: Tensor,
    L: Tensor,
    active: Tensor,
    steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """FISTA in the metric of the Hessian's diagonal, with restarts and an L for each class."""
    bend, scale = classes.weight / classes.softness, penalty.each(W[:, 0])[:, None]
    metric = X.column_squares(bend * (active + INACTIVE)).clamp_min_(torch.finfo(W.dtype).eps)
    scores, age = X.mm(W), torch.zeros_like(b)
    ahead, ahead_scores = W, scores
    for _ in range(steps):
        u = (classes.target - ahead_scores - b) / classes.softness
        b = b + classes.balance(u) * classes.softness
        alpha, t = classes.clip(u), 1 / (L * metric)
        trial = soft_threshold(
            ahead.addcmul(t, X.rmm(classes.weight * alpha)), t * (penalty.l1 * scale)
        )
        trial = trial / (1 + t * (penalty.l2 * scale)) if penalty.l2 else trial
        trial = trial.clamp_min_(0) if penalty.positive else trial
        move, trial_scores = trial - ahead, X.mm(trial)
        change, free = trial_scores - ahead_scores, bend * (alpha == u)
        change -= ratio(dots(free, change), free.sum(0)) * classes.intercept
        bent = dots(classes.weight * change, alpha - classes.clip(u - change / classes.softness))
        needed = ratio(bent, dots(weighted := metric * move, move))
        accepted = needed <= L
        L = (EASE * L).where(accepted, needed.maximum(STIFFEN * L))
        age = ((age + 1) * (dots(weighted, trial - W) >= 0)).where(accepted, age)
        momentum = age / (age + 3)
        ahead = trial.lerp(W, -momentum).where(accepted, ahead)
        ahead_scores = trial_scores.lerp(scores, -momentum).where(accepted, ahead_scores)
        W, scores = trial.where(accepted, W), trial_scores.where(accepted, scores)
    return W, b, L
