"""How a prox's output moves with its input, which Newton's method needs to know."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .shrink import ratio

PRIME = 1_000_003
FEW = 1 << 15  # entries, for which a product is quicker than picking out those that count
CHUNK = 1 << 22  # entries of the rows that one product may copy

Coupling = Callable[[Tensor], Tensor]
"""Maps a matrix R with a flattened direction in each row to ``R C Rᵀ``."""


@dataclass(frozen=True)
class Jacobian:
    """The symmetric matrix ``diag(diagonal) + C``. For most operators, a mask plus low rank."""

    diagonal: Tensor
    coupling: Coupling | None = None

    def scaled(self, factor: float | Tensor) -> Jacobian:
        """A factor per entry suits only a Jacobian with no coupling."""
        coupling = self.coupling
        return Jacobian(factor * self.diagonal, coupling and (lambda R: factor * coupling(R)))

    def between(self, rows: Tensor) -> Tensor:
        """``rows J rowsᵀ``."""
        total = self.coupling(rows) if self.coupling else None
        weights, size = self.diagonal.reshape(-1).to(rows.dtype), CHUNK // len(rows)
        for start in range(0, len(weights), size):
            part, weight = rows[:, start : start + size], weights[start : start + size]
            if rows.is_cpu and part.numel() > FEW:  # on a device, finding the zeros would wait
                kept = weight.nonzero().squeeze(1)
                if 2 * len(kept) < len(weight):
                    part, weight = part.index_select(1, kept), weight.index_select(0, kept)
            total = part * weight @ part.T if total is None else total.addmm_(part * weight, part.T)
        return rows.new_zeros((len(rows), len(rows))) if total is None else total


def low_rank(u: Tensor, sign: int, dim: int | None = None) -> Coupling:
    """``sign · u uᵀ``; with ``dim``, one such term for each fibre of u along it."""

    def coupling(rows: Tensor) -> Tensor:
        if dim is None:
            along = rows.mv(u.reshape(-1).to(rows.dtype)).unsqueeze(1)
        else:
            along = (rows.reshape(-1, *u.shape) * u).sum(dim % u.ndim + 1).reshape(len(rows), -1)
        return sign * along @ along.T

    return coupling


def on_a_face(moving: Tensor, normal: Tensor, dim: int | None = None) -> Jacobian:
    """Of a projection that lets the ``moving`` entries go anywhere orthogonal to ``normal``."""
    normal = normal * moving
    unit = ratio(normal, torch.linalg.vector_norm(normal, dim=dim, keepdim=True))
    return Jacobian(moving.to(normal.dtype), low_rank(unit, -1, dim))


def divided_differences(values: Tensor, kept: Tensor) -> Tensor:
    """Between all pairs, for a rule that shifts the ``values`` and stops at zero."""
    both = (kept > 0) & (kept > 0)[:, None]
    return ratio(kept - kept[:, None], values - values[:, None]).masked_fill(both, 1.0)


def weighted_gram(parts: Tensor, weights: Tensor) -> Tensor:
    return (parts * weights).flatten(1) @ parts.flatten(1).T


def spectral(z: Tensor, left: Tensor, values: Tensor, right: Tensor, kept: Tensor) -> Jacobian:
    """Of the map that lowers z's singular ``values`` to ``kept``, by a fixed shift."""

    # Only pairs of singular vectors of which one is kept count. A device would wait for the rank.
    rank = int(kept.count_nonzero()) if z.is_cpu else len(kept)

    def coupling(rows: Tensor) -> Tensor:
        R, U, V = rows.reshape(-1, *z.shape), left.to(rows.dtype), right.T.to(rows.dtype)
        if len(U) < len(V):
            R, U, V = R.mT, V, U
        turned = R @ V[:, :rank]
        core, mirrored = U.T @ turned, (U[:, :rank].T @ R @ V).mT
        stretch = divided_differences(values, kept)[:, :rank] / 4
        twist = ratio(kept[:rank] + kept[:, None], values[:rank] + values[:, None]) / 4
        for weights in (stretch, twist):  # these pairs stand for their mirror images too
            weights[rank:] *= 2
        outside = weighted_gram(turned - U @ core, ratio(kept, values)[:rank])
        return (
            weighted_gram(core + mirrored, stretch)
            + weighted_gram(core - mirrored, twist)
            + outside
        )

    return Jacobian(torch.zeros_like(z), coupling)


def _hashed(like: Tensor, first: int) -> Tensor:
    """Fixed, random-looking integers below ``PRIME`` that leave torch's generator alone."""
    index = torch.arange(first, like.numel() + first, device=like.device) % PRIME
    return (index * index * 7919 % PRIME * 104_729 % PRIME).reshape(like.shape)


def signs(like: Tensor) -> Tensor:
    return (2 * (_hashed(like, 1) % 2) - 1).to(like.dtype)


def scattered(like: Tensor, seed: int) -> Tensor:
    """Entries that look uniform, with a mean of 0 and a variance of 1."""
    drawn = _hashed(like, 1 + 54_321 * (seed + 1))
    return ((drawn * drawn % PRIME).to(like.dtype) / PRIME - 0.5) * math.sqrt(12)


def probed(prox: Callable[[Tensor], Tensor], z: Tensor, x: Tensor, separable: bool) -> Jacobian:
    """By finite differences from ``x = prox(z)``: one if it acts entry by entry, else one a row."""
    share = math.sqrt(torch.finfo(z.dtype).eps)
    size = z.abs() + z.abs().mean()
    nudge = share * signs(z) * size.masked_fill(size == 0, 1.0)
    diagonal = ((prox(z + nudge) - x) / nudge).clamp(0, 1)
    # Many functions that are not declared separable are. Another pattern of signs would show it.
    if separable:
        return Jacobian(diagonal)
    other = (prox(z + nudge.abs()) - x) / nudge.abs()
    if (other - diagonal).abs().mean() < 4 * share:
        return Jacobian(diagonal)

    def coupling(rows: Tensor) -> Tensor:
        lengths = ratio(nudge.norm(), rows.norm(dim=1, keepdim=True))
        moves = [
            prox(z + (t * row).view_as(z).to(z)) - x for t, row in zip(lengths, rows, strict=True)
        ]
        measured = ratio(torch.stack(moves).reshape(rows.shape), lengths) @ rows.T
        values, vectors = torch.linalg.eigh((measured + measured.T).nan_to_num(0.0, 0.0, 0.0))
        return vectors * (values.abs() / 2) @ vectors.T

    return Jacobian(torch.zeros_like(z), coupling)
