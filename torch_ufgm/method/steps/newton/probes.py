"""Where to call the closure, to find derivatives by forward differences: once along each entry.

With a closure of relative precision u, the probe along entry j moves it by

    u^(1/3) |xⱼ| + u^0.4 · (the size of a typical entry),

which is long enough for rounding and short enough for curvature. Every probe lies in the domain
of Ψ.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...composite import Composite

# The power of the closure's precision by which an entry's own size is multiplied. Raising it gives
# shorter probes, which see less change of curvature and more rounding.
OWN_POWER = 1 / 3

# The same power for the size of a typical entry, which matters for the entries near zero. Raising
# it shortens their probes.
TYPICAL_POWER = 0.4

# A typical entry is the median of those that are not zero, but at least this share of the mean.
# Raising it lengthens the probes where a few entries are far larger than the rest.
MIN_SHARE_OF_MEAN = 1 / 8

# With a separable Ψ, a probe goes upward unless the way down is this many times as long. Raising it
# keeps more probes in one direction, and lets a bound shorten them more.
SEPARABLE_UPWARD_PREFERENCE = 2

# The same factor for any other Ψ, where it only keeps rounding from deciding a tie. Raising it
# accepts shorter probes.
UPWARD_PREFERENCE = 1.01


def probe_lengths(x: Tensor, precision: float, scale: float, natural_sizes: Tensor) -> Tensor:
    """Return how far the probe along each entry should move it.

    ``scale`` stands in for the length of an x that is zero. ``natural_sizes`` has each entry's size
    where an earlier Hessian has shown it, and otherwise zero.
    """
    size = x.abs()
    median = size.masked_fill(size == 0, torch.nan).nanmedian()  # NaN if x is zero
    typical = median.maximum(size.mean() * MIN_SHARE_OF_MEAN).nan_to_num(scale / len(x) ** 0.5)
    return precision**OWN_POWER * size + precision**TYPICAL_POWER * natural_sizes.maximum(typical)


def probe_points(space: Composite, x: Tensor, lengths: Tensor, entries: range) -> list[Tensor]:
    """Return a probe for each of the entries: a move up or down, put back in the domain of Ψ."""
    if space.separable:
        return _separable_probes(space, x, lengths, entries)
    return [_coupled_probe(space, x, lengths, j) for j in entries]


def _separable_probes(space: Composite, x: Tensor, lengths: Tensor, entries: range) -> list[Tensor]:
    """The entries do not affect each other, so two projections serve all the probes."""
    up = space.start(x + lengths)
    down = space.start(x - lengths)
    ends = up.where(SEPARABLE_UPWARD_PREFERENCE * (up - x) >= x - down, down)
    points = []
    for j in entries:
        point = x.clone()
        point[j] = ends[j]
        points.append(point)
    return points


def _coupled_probe(space: Composite, x: Tensor, lengths: Tensor, j: int) -> Tensor:
    """Return the probe along entry j. The projection may move the other entries too."""
    move = torch.zeros_like(x)
    move[j] = lengths[j]
    up = space.start(x + move)
    down = space.start(x - move)
    return up.where(UPWARD_PREFERENCE * (up - x)[j] >= (x - down)[j], down)
