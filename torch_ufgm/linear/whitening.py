"""Nearly collinear columns. A Gram matrix squares their condition, and loses weak directions."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .design import Dense, Design

EPS = torch.finfo(torch.float64).eps
WEAK = 1e-4  # a direction this much shorter than its columns has eight digits left in their Gram
NULL = 4  # one within this many roundings of its columns' entries is a dependence, not a signal
WIDEST = 1000  # columns, and
LARGEST = 2**26  # entries, beyond which a dense decomposition would cost more than the fit
SAMPLE = 500  # rows, or two for each column: a direction that is weak in all is weak in these


@dataclass(frozen=True)
class Whitened:
    """``Z = X basis``, with orthogonal columns whose mean square is 1, or 0 for a dependence."""

    Z: Dense
    basis: Tensor
    weakest: float  # the shortest direction that is no dependence, beside its columns' length


def whiten(X: Tensor, means: Tensor | None = None) -> Whitened:
    """``means`` were taken off the columns, whose rounding they still decide."""
    lengths = X.square().mean(0).sqrt()
    lengths = lengths.masked_fill(lengths == 0, 1.0)
    R = torch.linalg.qr(X / lengths, mode="r").R
    turn = torch.linalg.svd(R, driver="gesvd" if R.is_cuda else None).Vh.T / lengths[:, None]
    Z = X @ turn
    sizes = Z.square().mean(0).sqrt()
    entries = lengths if means is None else lengths + means.abs()
    real = sizes > NULL * EPS * (entries @ turn.abs() + len(lengths))
    scale = sizes.reciprocal().where(real, 1.0)
    return Whitened(Dense(Z.mul_(scale * real)), turn * scale, float(sizes.where(real, 1.0).min()))


def is_ill_conditioned(X: Design, intercept: bool, ridge: Tensor) -> bool:
    """``ridge`` is each column's, for one unit of the rows' weight."""
    d = X.columns
    if d > min(X.rows, WIDEST) or X.rows * d > LARGEST:
        return False
    # With no ridge the bound rests on the answer, so all rows are asked.
    stride = max(X.rows // max(SAMPLE, 2 * d), 1) if bool(ridge.all()) or d > 100 else 1
    part = (X.take(torch.arange(0, X.rows, stride, device=X.device)) if stride > 1 else X).dense()
    part = torch.nn.functional.pad(part, (0, int(intercept)), value=1.0)
    gram = part.T @ part / len(part)
    gram.diagonal()[:d] += ridge
    gram.diagonal().mul_(1 - WEAK**2).add_(gram.diagonal() == 0)
    if not torch.linalg.cholesky_ex(gram).info:
        return False
    return whiten(part).weakest < WEAK
