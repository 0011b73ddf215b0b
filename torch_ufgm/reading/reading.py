"""What one closure call shows: its kinks, its penalties, and how much of it the rules can follow.

A closure may call ``backward`` on several losses, such as one for each batch. Each is checked
here, and added to a ``LossSum``. Losses whose gradients the closure clears are left out.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from . import explanations
from .failures import reported
from .graph import Graph, Parameters, edge_of, operation
from .loss_sum import LossSum
from .notes import Signature, Site, note_on
from .penalties.penalty import Kind
from .rules.curvature import Curvatures, multiplies_parameters
from .rules.forms import Kinks

# The roundings within which the returned loss must be the sum of those that were differentiated.
# Raising it accepts longer sums, and takes a factor closer to 1 for none.
SAME_LOSS = 64

# Nodes that run a graph of their own in their backward pass, each with why it is not read.
HIDDEN_GRAPHS = {
    "Function CompiledFunction": explanations.COMPILED,
    "Function CheckpointFunction": explanations.CHECKPOINTED,
}


class Support(IntEnum):
    """What is known about the loss, and so how much may be recognised in it.

    A term may leave the closure, or get multipliers, only if what remains is convex.
    """

    # Nothing. An L1 term is linear between its kinks, so the rest of a convex loss is convex if it
    # has no concave kink in the same place. That needs a test.
    NONE = 0
    # It is smooth but for convex piecewise linear terms. If it is convex, so is the smooth part.
    # Those terms may be named, and an L1 term may leave.
    SMOOTH_REST = 1
    # It is convex by the rules. Everything may be recognised.
    CONVEX = 2


class Unreadable(Exception):
    """The loss must be left as it is. The message is for ``explain()``."""


class Reading:
    """Listens to one closure call. A ``thorough`` one also keeps what the tests compare."""

    def __init__(self, parameters: Parameters, thorough: bool) -> None:
        self.parameters = parameters
        self.thorough = thorough
        self.losses = LossSum(parameters)
        self.obstacle = ""  # why the closure must be left as it is, if it must
        self.factor = 1.0  # by which ``full_batch_closure`` scaled the losses after ``backward``

    def add_backward(self, losses: list[Any], is_weighted: bool) -> None:
        """Read these losses, on which ``backward`` is about to run."""
        if self.obstacle:
            return
        try:
            for loss in losses:
                self._add_loss(loss, is_weighted)
        except Unreadable as reason:
            self.obstacle = str(reason)
        except Exception as error:
            self.obstacle = reported(error)

    def discard_losses(self) -> None:
        """Forget the losses so far, whose gradients the closure has cleared."""
        self.losses = LossSum(self.parameters)
        self.obstacle = ""

    def _add_loss(self, loss: Any, is_weighted: bool) -> None:
        if not (isinstance(loss, Tensor) and loss.requires_grad):
            raise Unreadable(explanations.NO_BACKWARD)
        graph = Graph([edge_of(loss)], self.parameters)
        _check_readable(graph)
        if not graph.order:  # it belongs to another optimizer
            return
        if is_weighted or loss.numel() != 1:
            raise Unreadable(explanations.NO_BACKWARD)
        with torch.no_grad():
            curvatures = Curvatures(graph, self.thorough)
            if curvatures.has_activation:
                raise Unreadable(explanations.ACTIVATION)
            self.losses.add(loss, curvatures)

    def finish(self, returned: Tensor, factor: float) -> None:
        """End the call. The weights that were read hold only if it returned the losses' sum."""
        self.factor = factor
        if self.obstacle:
            return
        if not self.losses.values:
            self.obstacle = explanations.NO_BACKWARD
            return
        parts = [float(value) for value in self.losses.values]
        eps = max(torch.finfo(value.dtype).eps for value in self.losses.values)
        rounding = SAME_LOSS * eps * factor * sum(map(abs, parts))
        if not math.isclose(factor * sum(parts), float(returned), rel_tol=0, abs_tol=rounding):
            self.obstacle = explanations.OTHER_LOSS

    @property
    def support(self) -> Support:
        """What the rules show, provided that the tests bear out what they assumed."""
        form = self.losses.form
        if form.convex:
            return Support.CONVEX
        return Support.SMOOTH_REST if form.kinks in (Kinks.NONE, Kinks.ADDED) else Support.NONE

    def movable_kinds(self, support: Support) -> set[Kind]:
        """The kinds of penalty that may become hooks."""
        if support is not Support.CONVEX:
            return {Kind.L1}
        # A loss that is nothing but a ridge is left in one piece, as there is no rest to solve.
        return set(Kind) if self.losses.has_rest else set(Kind) - {Kind.RIDGE}

    def nameable_sites(self, support: Support) -> dict[Signature, Site]:
        """The kinks that may be named, unless they are part of a penalty that becomes a hook."""
        # Multipliers need a smooth rest. Where kinks would be left, the cuts do better on them all.
        if support is Support.NONE or self.losses.has_unnamed_linear_kinks:
            return {}
        excluded = self.losses.barred
        if support is not Support.CONVEX:  # the rules have not followed what lies above these
            excluded = excluded | self.losses.smoothed
        return {key: site for key, site in self.losses.sites.items() if key not in excluded}


def _check_readable(graph: Graph) -> None:
    for node in graph.depends_on:
        # What such a node is computed from does not show, so it may depend on the parameters.
        reason = HIDDEN_GRAPHS.get(operation(node))
        if reason:
            raise Unreadable(reason)
    for node in graph.order:
        reason = note_on(node).unreadable
        if reason:
            raise Unreadable(reason)
    if multiplies_parameters(graph):
        raise Unreadable(explanations.NETWORK)
