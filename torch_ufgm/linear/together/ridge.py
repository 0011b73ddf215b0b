"""With a ridge: the method of multipliers, with nonlinear conjugate gradients inside.

The coefficients are ``Xᵀ beta``, so every vector has one entry per row, however wide X is, and X
is needed only as the kernel ``K = X Xᵀ``. Weights are taken over the ridge's, which is then 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ...prox.shrink import ratio
from ..design import Design, Sparse
from ..penalty import Penalty
from .classes import Classes, Start, dots, starts

# A round ends once the gradient's square is this many times the multipliers' charge. σ then grows
# by this factor, up to this many times the inverse of a typical row's own curvature.
INEXACT, GROWTH, STIFFEST = 3.0, 1.2, 32.0
CHECK_EVERY = 8  # iterations, between looks at the gaps
PATIENCE, SLOW = (
    64,
    2,
)  # unless so many iterations divide the gaps by this, Newton's method is better
REFRESH = (16, 48, 144)  # iterations after which the scores lose the rounding of the long steps
ROUGH = 0.1  # the gap that will do while working sets still miss many rows
FIRST_ROWS = 96  # in a class's working set, beyond its own rows
KERNEL_ROOM = 4  # the kernel matrices in use hold at most this many times the entries of X
ROUNDS = 12  # of working sets

Kernel = Callable[[Tensor], Tensor]


@dataclass
class State:
    """With a column, or an entry, for each class."""

    beta: Tensor
    center: Tensor
    b: Tensor
    sigma: Tensor
    stiffest: Tensor

    @classmethod
    def first(cls, classes: Classes, row_square: Tensor) -> State:
        zero, sigma = torch.zeros_like(classes.target), 1 / (classes.weight.mean(0) * row_square)
        b = dots(classes.weight, classes.target) / classes.weight.sum(0) * classes.intercept
        return cls(zero, zero.clone(), b, sigma, STIFFEST * sigma)

    def picked(self, columns: Tensor) -> State:
        return State(*(getattr(self, field.name)[..., columns] for field in fields(self)))

    def put(self, columns: Tensor, part: State) -> None:
        for field in fields(self):
            getattr(self, field.name)[..., columns] = getattr(part, field.name)


def _descend(
    kernel: Callable[[Tensor], Kernel], classes: Classes, whole: State, tol: float, most: int
) -> tuple[Tensor, int]:
    """Improve ``whole`` in place. Returns the multipliers and the iterations.

    ``kernel(columns)`` multiplies those classes' vectors. Classes drop out as they finish.
    """
    left = torch.arange(len(whole.b), device=whole.b.device)
    state, multipliers, times = whole.picked(left), torch.zeros_like(whole.beta), kernel(left)
    scores, typical = times(state.beta), torch.inf
    d, Kd, last_g = (torch.zeros_like(scores) for _ in range(3))
    last_size = torch.zeros_like(state.b)
    for iteration in range(1, most + 1):
        # The squared hinge is smooth already, and needs no multipliers.
        bend = torch.full_like(state.b, 1 / classes.softness) if classes.softness else state.sigma
        u = torch.addcmul(state.center, classes.target - scores - state.b, bend)
        state.b += classes.balance(u) / bend
        alpha = classes.clip(u)
        g = torch.addcmul(state.beta, classes.weight, alpha, value=-1)
        # A direction needs few digits, and half the bytes take under half the time.
        Kg = times(g.float()).to(g)
        if not iteration % CHECK_EVERY or iteration == most:
            objective = classes.value(scores + state.b) + dots(state.beta, scores) / 2
            dual = classes.dual(alpha) - dots(state.beta - g, scores - Kg) / 2
            gaps = (1 - dual / objective).abs()
            whole.put(left, state)
            multipliers[:, left] = alpha
            if not iteration % PATIENCE:
                typical, before = float(gaps.median()), typical
                if not typical < min(before / SLOW, 1):
                    break
            if not len(kept := (gaps > tol).nonzero().squeeze(1)):
                break
            if len(kept) < len(left):
                left, state = left[kept], state.picked(kept)
                classes, times = classes.picked(lambda x, kept=kept: x[:, kept]), kernel(left)  # type: ignore[misc]
                u, alpha, g, Kg, scores, d, Kd, last_g, last_size, bend = (
                    x[..., kept] for x in (u, alpha, g, Kg, scores, d, Kd, last_g, last_size, bend)
                )
        size = dots(g, Kg)
        momentum = ratio(size - dots(last_g, Kg), last_size).clamp_min_(0)  # Polak and Ribière's
        d, Kd, last_g, last_size = d.mul_(momentum).sub_(g), Kd.mul_(momentum).sub_(Kg), g, size
        t, drift, alpha = _line_search(
            classes, u, alpha, bend, Kd, dots(state.beta, Kd), dots(d, Kd)
        )
        state.beta.addcmul_(d, t)
        scores.addcmul_(Kd, t)
        state.b -= t * drift
        if iteration in REFRESH:
            scores = times(state.beta)
        if not classes.softness:
            ends = size * bend <= INEXACT * dots(classes.weight, (alpha - state.center).square_())
            state.center, last_size = alpha.where(ends, state.center), size * ~ends
            state.sigma = (GROWTH * bend).minimum(state.stiffest).where(ends, bend)
    return multipliers, iteration


def _line_search(
    classes: Classes,
    u: Tensor,
    alpha: Tensor,
    bend: Tensor,
    change: Tensor,
    along: Tensor,
    across: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The step's length, how the intercept falls per unit of it, and the multipliers there."""
    free = classes.weight * (alpha == u)
    drift = ratio(dots(free, change), free.sum(0)) * classes.intercept
    change, t = change - drift, torch.zeros_like(along)
    weighted, moved = classes.weight * change, u
    for _ in range(3):  # Newton's method on a piecewise quadratic
        slope = along + t * across - dots(weighted, alpha)
        t = t - ratio(slope, across + bend * dots(weighted * change, (alpha == moved).to(u)))
        alpha = classes.clip(moved := torch.addcmul(u, change, t * bend, value=-1))
    return t, drift, alpha


def _over_ridge(classes: Classes, penalty: Penalty) -> Classes:
    return replace(classes, weight=classes.weight / penalty.l2)


def fit_on_all_rows(
    X: Sparse, classes: Classes, penalty: Penalty, tol: float, most: int
) -> list[Start]:
    classes = _over_ridge(classes, penalty)
    state = State.first(classes, X.row_squares(classes.weight.new_ones(X.columns)).mean())
    alpha, iterations = _descend(lambda _: X.kernel_times, classes, state, tol, most)
    return starts(X.rmm(state.beta), state.b, alpha, iterations)


def fit_on_working_sets(
    X: Design, classes: Classes, penalty: Penalty, tol: float, most: int
) -> list[Start]:
    """One class against many has few rows near its margin, and gets a kernel matrix of those."""
    classes, data, side = _over_ridge(classes, penalty), X.dense(), classes.target.sign()
    own, others = (classes.weight * (side == sign) for sign in (1, -1))
    # At first, the rows that lie furthest toward the class's own, seen from the others' mean.
    urgency = data @ (data.T @ (own / own.sum(0) - others / others.sum(0)))
    urgency.masked_fill_(own > 0, torch.inf)
    square = data.norm().square() / X.rows - data.mean(0).square().sum() * classes.intercept
    state = State.first(classes, square)
    alpha, total, spare = torch.zeros_like(state.beta), 0, FIRST_ROWS
    left, accuracy = torch.arange(len(state.b), device=data.device), ROUGH
    for _ in range(ROUNDS):
        needs = ((urgency[:, left] == torch.inf).sum(0) + spare).clamp(FIRST_ROWS, X.rows)
        batches, longest = _batches(needs.tolist(), KERNEL_ROOM * data.numel()), 0
        taken = torch.zeros_like(urgency, dtype=torch.bool)
        for places, rows in batches:
            columns = left[places]
            chosen = urgency[:, columns].topk(rows, 0).indices

            def pick(x: Tensor, chosen: Tensor = chosen, columns: Tensor = columns) -> Tensor:
                return x[:, columns].gather(0, chosen)

            part = replace(state.picked(columns), beta=pick(state.beta), center=pick(state.center))
            found, iterations = _descend(
                _kernels(data, chosen), classes.picked(pick), part, max(tol, accuracy), most - total
            )
            zero, longest = torch.zeros_like(state.beta[:, columns]), max(longest, iterations)
            beta, center, alpha[:, columns] = (
                zero.scatter(0, chosen, x) for x in (part.beta, part.center, found)
            )
            state.put(columns, replace(part, beta=beta, center=center))
            taken[:, columns] = zero.bool().scatter(0, chosen, True)
        now, total, spare = state.picked(left), total + longest, FIRST_ROWS // 2
        shortfall = side[:, left] * (classes.target[:, left] - data @ (data.T @ now.beta) - now.b)
        missed = ((shortfall > 0) & (classes.weight[:, left] > 0) & ~taken[:, left]).sum(0)
        in_use = (now.center != 0) | (alpha[:, left] != 0)
        urgency[:, left] = shortfall.masked_fill(in_use, torch.inf)
        left = left[(missed > 0) | (accuracy > tol)]
        if not len(left) or total >= most:
            break
        accuracy = accuracy if int(missed.sum()) > len(left) else tol
    return starts(data.T @ state.beta, state.b, alpha, total)


def _batches(needs: list[int], room: int) -> Iterator[tuple[list[int], int]]:
    """Classes that share a size of working set, and that size. Their kernels fit in ``room``."""
    order = sorted(range(len(needs)), key=needs.__getitem__, reverse=True)
    while order:
        rows = needs[order[0]]
        alike = sum(2 * needs[index] > rows for index in order)
        count = max(min(room // rows**2, alike), 1)
        yield order[:count], rows
        order = order[count:]


def _kernels(data: Tensor, chosen: Tensor) -> Callable[[Tensor], Kernel]:
    """For the rows in each column of ``chosen``."""
    if len(chosen) ** 2 > KERNEL_ROOM * data.numel():  # a class so large has a batch to itself
        rows = data[chosen[:, 0]]
        both = {rows.dtype: rows, torch.float32: rows.float()}
        return lambda _: lambda v: both[v.dtype] @ (both[v.dtype].T @ v)
    kernels = torch.stack([(rows := data[index]) @ rows.T for index in chosen.T])

    def kernel(columns: Tensor) -> Kernel:
        part = kernels if len(columns) == len(kernels) else kernels[columns]
        both = {part.dtype: part, torch.float32: part.float()}
        return lambda v: (v.T.contiguous().unsqueeze(1) @ both[v.dtype]).squeeze(1).T.contiguous()

    return kernel
