"""Checks that a kink which is to stand for a call to torch computes what that call does.

A spelling's rule must give the call's own values. A mask must give the larger or the smaller of its
two branches in every entry, and those must meet where it switches.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered
from ..graph import Graph, Parameters, edge_of
from ..notes import Site
from .calls import TorchCall
from .masks import Choice
from .spellings import spelling_of

# The roundings of the largest entry within which two ways to compute a kink must agree. Raising it
# accepts sums that cancel more, and rules that are slightly wrong.
SAME_VALUE = 256

# The roundings of the largest entry within which a mask's two branches must meet where it switches.
# Raising it accepts longer sums in the branches, and larger jumps between them.
SAME_SLOPE = 4096


class Extremum(NamedTuple):
    """What a ``Choice`` has turned out to be."""

    call: TorchCall
    values: Tensor
    is_maximum: bool
    is_tie: bool  # the branches are equal here, so it may as well be a minimum


def checked_site(call: TorchCall, values: Tensor) -> Site | None:
    """The site of a call that spells a kink, if its rule gives the call's own ``values``."""
    spelling = spelling_of(call)
    if spelling is None or spelling.r.layout is not torch.strided or not spelling.r.numel():
        return None
    scale = spelling.r.detach().abs().max()  # the rule's own subtraction may round at this size
    if not _same_values(spelling.value().reshape(values.shape), values, scale):
        return None
    return Site(calls=1, entries=spelling.r.numel())


def extremum_of(choice: Choice, call: TorchCall) -> Extremum | None:
    """The maximum or the minimum of the choice's branches that has the call's values, if any."""
    written = call.written_values()
    if not written.numel():
        return None
    matches = []
    for is_maximum in (True, False):
        extremum = choice.as_extremum(is_maximum)
        values = extremum.run()
        result = values.sum() if choice.is_summed else values
        is_alike = result.shape == written.shape and result.dtype is written.dtype
        if is_alike and _same_values(result, written, written.abs().max()):
            matches.append(Extremum(extremum, values, is_maximum, is_tie=False))
    return matches[0]._replace(is_tie=len(matches) > 1) if matches else None


def branches_meet(choice: Choice, parameters: Parameters) -> bool:
    """Whether the branches' difference d is a constant multiple of the compared difference t.

    Then ``t · ∇d = d · ∇t`` in each entry. A sum of those with random weights is checked.
    """
    comparison = choice.comparison
    d, t = torch.broadcast_tensors(choice.first - choice.second, comparison.left - comparison.right)
    graph = Graph([edge_of(d), edge_of(t)], parameters)
    if not graph.order:  # the kink is in another optimizer's parameters
        return False
    with torch.no_grad():
        weights = scattered(d, seed=0)
        first = parameters.flat(graph.transposed({edge_of(d): weights * t}))
        second = parameters.flat(graph.transposed({edge_of(t): weights * d}))
        tolerance = SAME_SLOPE * torch.finfo(d.dtype).eps * first.abs().max()
        return bool((first - second).abs().max() <= tolerance)


@torch.no_grad()
def _same_values(first: Tensor, second: Tensor, scale: Tensor) -> bool:
    eps = max(torch.finfo(first.dtype).eps, torch.finfo(second.dtype).eps)
    size = float(scale.to(second.dtype).maximum(second.abs().max()))
    return math.isfinite(size) and float((first - second).abs().max()) <= SAME_VALUE * eps * size
