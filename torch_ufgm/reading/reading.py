"""What one closure call shows: its kinks, its penalties, and how much of it the rules can follow.

A closure may call ``backward`` on several losses, such as one for each batch. Each graph is read
just before its backward pass frees it, and only sums and checksums are kept.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from . import explanations
from .evidence import AffineSample, NodeSummary, affine_sample, summaries
from .failures import logger
from .graph import CONSTRAINT, Edge, Graph, Node, Parameters, edge_of, operation
from .notes import Signature, Site, note_on
from .penalties.candidates import Candidates
from .penalties.extraction import TermFinder
from .penalties.penalty import Kind
from .rules.curvature import Curvatures, multiplies_parameters
from .rules.forms import AFFINE, Kinks, summed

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


class _Losses:
    """The sum of the losses whose gradients the parameters hold."""

    def __init__(self, parameters: Parameters) -> None:
        self.values: list[Tensor] = []
        self.form = AFFINE
        self.candidates = Candidates(parameters)
        self.has_rest = False  # it has a term that is neither affine nor a ridge
        self.sites: dict[Signature, Site] = {}  # the kinks that make it nonsmooth
        self.smoothed: set[Signature] = set()  # the kinks that do not, such as a squared hinge
        self.barred: set[Signature] = set()  # the kinks that must not be named
        self.dead_ends: list[str] = []  # the operations at which the rules stopped
        self.unnamed: list[str] = []  # the operations whose kinks have no name
        self.has_unnamed_linear_kinks = False  # some of those are piecewise linear
        self.assumed_affine: list[str] = []
        # The rest is kept only by a thorough reading.
        self.summaries: list[NodeSummary] = []
        self.affine_sample: AffineSample | None = None
        self.is_sampled = True  # every operation that is assumed affine is in that sample
        self.gradient: Tensor | None = None  # of the graphs, with none of the user's hooks
        self.penalty_gradient: Tensor | None = None  # of the nodes of the ``candidates``

    def add(self, root: Edge, curvatures: Curvatures) -> None:
        graph = curvatures.graph
        finder = TermFinder(curvatures)
        self.form = summed([self.form, curvatures.forms[root.node]])
        self.dead_ends += map(explanations.dead_end, curvatures.dead_ends)
        self.assumed_affine += map(explanations.name_of, curvatures.assumed_affine)
        nonlinear = (n for n in graph.order if not curvatures.forms[n].affine)
        if any(not (n in curvatures.linear or finder.is_ridge(n)) for n in nonlinear):
            self.has_rest = True
        weights = {}
        for term in finder.terms(root):
            if self.candidates.add(term, _signatures_in_term(term.edge.node, graph)):
                weights[term.edge] = term.weight
        self._add_kinks(root, curvatures, {edge.node for edge in weights})
        if curvatures.thorough:
            self._add_evidence(root, curvatures, weights)

    def _add_kinks(self, root: Edge, curvatures: Curvatures, penalties: set[Node]) -> None:
        graph = curvatures.graph
        forms = curvatures.forms
        constraints = [node for node in graph.order if operation(node) == CONSTRAINT]
        followed = [node for node in constraints if _is_convex_inequality(node, curvatures)]
        tops = [root.node, *(graph.operands(node)[0].node for node in followed)]
        nonsmooth = graph.upstream(tops, through=lambda node: not forms[node].smooth)
        barred = graph.upstream(set(constraints) - set(followed))
        counted = set()
        for node in graph.order:
            note = note_on(node)
            is_kink = node in nonsmooth and _makes_a_kink(node, curvatures)
            if note.signature and node in barred:
                self.barred.add(note.signature)
            elif is_kink and note.signature and note.site:
                if id(note) not in counted:  # one call may make several nodes
                    counted.add(id(note))
                    self._add_site(note.signature, note.site)
            elif is_kink and not (note.named_by_user or node in penalties):
                self.unnamed.append(explanations.name_of(node))
                self.has_unnamed_linear_kinks = (
                    self.has_unnamed_linear_kinks or forms[node].piecewise_linear
                )
            elif note.signature and node not in nonsmooth and not forms[node].smooth:
                self.smoothed.add(note.signature)

    def _add_site(self, signature: Signature, site: Site) -> None:
        known = self.sites.get(signature, site._replace(calls=0, entries=0))
        if known.is_maximum != site.is_maximum:
            self.barred.add(signature)
        self.sites[signature] = Site(known.calls + 1, known.entries + site.entries, site.is_maximum)

    def _add_evidence(self, root: Edge, curvatures: Curvatures, terms: dict[Edge, Tensor]) -> None:
        graph = curvatures.graph
        flat = graph.parameters.flat
        one = graph.parameters.tensors[0].new_ones(())
        self.summaries += summaries(curvatures)
        self.gradient = _plus(self.gradient, flat(graph.transposed({root: one})))
        self.penalty_gradient = _plus(self.penalty_gradient, flat(graph.transposed(terms)))
        if not curvatures.assumed_affine:
            return
        sample = affine_sample(curvatures)
        if sample is None:
            self.is_sampled = False
        else:
            self.affine_sample = self.affine_sample.plus(sample) if self.affine_sample else sample


class Reading:
    """Listens to one closure call. A ``thorough`` one also keeps what the tests compare."""

    def __init__(self, parameters: Parameters, thorough: bool) -> None:
        self.parameters = parameters
        self.thorough = thorough
        self.losses = _Losses(parameters)
        self.discarded: set[Signature] = set()  # the kinks in losses whose gradients were cleared
        self.obstacle = ""  # why the closure must be left as it is, if it must
        self.factor = 1.0  # by which ``full_batch_closure`` scaled the losses after ``backward``

    def add_backward(self, losses: list[Any], is_weighted: bool) -> None:
        """Read these losses, on which ``backward`` is about to run."""
        if all(p.grad is None for p in self.parameters.tensors):
            self._discard_earlier_losses()
        if self.obstacle:
            return
        try:
            for loss in losses:
                self._add_loss(loss, is_weighted)
        except Unreadable as reason:
            self.obstacle = str(reason)
        except Exception as error:
            logger.debug("UFGM could not read the closure.", exc_info=True)
            self.obstacle = explanations.FAILED.format(error=type(error).__name__)

    def _discard_earlier_losses(self) -> None:
        """Their gradients have been cleared, so they were only looked at."""
        self.discarded.update(self.losses.sites, self.losses.smoothed, self.losses.barred)
        self.losses = _Losses(self.parameters)
        self.obstacle = ""

    def _add_loss(self, loss: Any, is_weighted: bool) -> None:
        if not (isinstance(loss, Tensor) and loss.requires_grad):
            raise Unreadable(explanations.NO_BACKWARD)
        root = edge_of(loss)
        graph = Graph([root], self.parameters)
        _check_readable(graph)
        if not graph.order:  # it belongs to another optimizer
            return
        if is_weighted or loss.numel() != 1:
            raise Unreadable(explanations.NO_BACKWARD)
        with torch.no_grad():
            curvatures = Curvatures(graph, self.thorough)
            if curvatures.has_activation:
                raise Unreadable(explanations.ACTIVATION)
            self.losses.values.append(loss.detach().clone())  # the closure may scale it in place
            self.losses.add(root, curvatures)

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
        excluded = self.losses.barred | self.discarded
        if support is not Support.CONVEX:  # the rules have not followed what lies above these
            excluded = excluded | self.losses.smoothed
        return {key: site for key, site in self.losses.sites.items() if key not in excluded}


def _check_readable(graph: Graph) -> None:
    for node in graph.depends_on:
        # What such a node is computed from does not show, so it may depend on the parameters.
        if reason := HIDDEN_GRAPHS.get(operation(node)):
            raise Unreadable(reason)
    for node in graph.order:
        if reason := note_on(node).unreadable:
            raise Unreadable(reason)
    if multiplies_parameters(graph):
        raise Unreadable(explanations.NETWORK)


def _is_convex_inequality(constraint: Node, curvatures: Curvatures) -> bool:
    (residual,) = curvatures.graph.operands(constraint)
    return curvatures.forms[residual.node].convex and not constraint.equality


def _makes_a_kink(node: Node, curvatures: Curvatures) -> bool:
    """Whether the node is itself nonsmooth, and does not just pass on its operands' kinks."""
    forms = curvatures.forms
    if forms[node].smooth or node in curvatures.linear:
        return False
    has_smooth_operands = all(forms[edge.node].smooth for edge in curvatures.graph.operands(node))
    return has_smooth_operands or note_on(node).signature is not None


def _signatures_in_term(node: Node, graph: Graph) -> list[Signature]:
    """The kink of a penalty is its own node, or the norm that it squares."""
    nodes = [node, *(edge.node for edge in graph.operands(node))]
    signatures = (note_on(each).signature for each in nodes)
    return [signature for signature in signatures if signature]


def _plus(total: Tensor | None, part: Tensor) -> Tensor:
    return part if total is None else total + part
