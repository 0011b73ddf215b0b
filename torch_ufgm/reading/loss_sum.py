"""The sum of the losses that one closure call has differentiated: its form, kinks and penalties.

Each loss is added just before its backward pass frees its graph, so only sums and checksums are
kept. A closure with many batches then takes no more memory than with one.
"""

from __future__ import annotations

from torch import Tensor

from . import explanations
from .evidence import AffineSample, NodeSummary, affine_sample, summaries
from .graph import CONSTRAINT, Edge, Graph, Node, Parameters, edge_of, operation
from .notes import Signature, Site, note_on
from .penalties.candidates import Candidates
from .penalties.extraction import TermFinder
from .rules.curvature import Curvatures
from .rules.forms import AFFINE, summed


class LossSum:
    """The sum of the losses whose gradients the parameters hold."""

    def __init__(self, parameters: Parameters) -> None:
        self.values: list[Tensor] = []  # one for each loss
        self.form = AFFINE
        self.candidates = Candidates(parameters)
        self.has_rest = False  # it has a term that is neither affine nor a ridge
        self.sites: dict[Signature, Site] = {}  # the kinks that make it nonsmooth
        self.smoothed: set[Signature] = set()  # the kinks that do not, such as a squared hinge
        self.barred: set[Signature] = set()  # the kinks that must not be named
        self.dead_ends: list[str] = []  # the operations at which the rules stopped
        self.unnamed: list[str] = []  # the operations whose kinks have no name
        self.has_unnamed_linear_kinks = False  # some of those are piecewise linear
        self.assumed_affine: list[str] = []  # the operations with no rule
        self.has_matrix_norm = False  # a norm of singular values that cannot become a hook
        self.has_tie = False  # a mask's branches were equal, so its curvature did not show
        # The rest is kept only by a thorough reading.
        self.summaries: list[NodeSummary] = []
        self.affine_sample: AffineSample | None = None
        self.is_sampled = True  # every operation that is assumed affine is in that sample
        self.gradient: Tensor | None = None  # of the graphs, with none of the user's hooks
        self.penalty_gradient: Tensor | None = None  # of the nodes of the ``candidates``

    def add(self, loss: Tensor, curvatures: Curvatures) -> None:
        """Add a loss, given the forms of its graph."""
        root = edge_of(loss)
        graph = curvatures.graph
        self.values.append(loss.detach().clone())  # the closure may scale it in place
        if any(note_on(node).is_tie for node in graph.order):
            self.has_tie = True
        finder = TermFinder(curvatures)
        self.form = summed([self.form, curvatures.forms[root.node]])
        self.dead_ends += map(explanations.dead_end, curvatures.dead_ends)
        self.assumed_affine += map(explanations.dead_end, curvatures.assumed_affine)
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
        """Sort the kinks: each can be named, needs no name, or cannot have one."""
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
            elif curvatures.matrix_under(node) and node not in penalties:
                self.has_matrix_norm = True
            elif is_kink and not (note.named_by_user or node in penalties):
                self.unnamed.append(explanations.name_of(node))
                if forms[node].piecewise_linear:
                    self.has_unnamed_linear_kinks = True
            elif note.signature and node not in nonsmooth and not forms[node].smooth:
                self.smoothed.add(note.signature)

    def _add_site(self, signature: Signature, site: Site) -> None:
        known = self.sites.get(signature, site._replace(calls=0, entries=0))
        if known.is_maximum != site.is_maximum:
            self.barred.add(signature)
            self.unnamed.append(signature.spelling)
        self.sites[signature] = Site(known.calls + 1, known.entries + site.entries, site.is_maximum)

    def _add_evidence(self, root: Edge, curvatures: Curvatures, terms: dict[Edge, Tensor]) -> None:
        """Keep what the tests compare. ``terms`` has the weight of each penalty in the loss."""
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


def _is_convex_inequality(constraint: Node, curvatures: Curvatures) -> bool:
    (residual,) = curvatures.graph.operands(constraint)
    return curvatures.forms[residual.node].convex and not constraint.equality


def _makes_a_kink(node: Node, curvatures: Curvatures) -> bool:
    """Whether the node is itself nonsmooth, and does not just pass on its operands' kinks."""
    forms = curvatures.forms
    if forms[node].smooth or node in curvatures.linear or operation(node) == "LinalgSvd":
        return False
    operands = curvatures.graph.operands(node)
    if all(map(curvatures.graph.is_empty, operands)):
        return False
    has_smooth_operands = all(forms[edge.node].smooth for edge in operands)
    return has_smooth_operands or note_on(node).signature is not None


def _signatures_in_term(node: Node, graph: Graph) -> list[Signature]:
    """The kink of a penalty is its own node, or the norm that it squares."""
    nodes = [node, *(edge.node for edge in graph.operands(node))]
    signatures = (note_on(each).signature for each in nodes)
    return [signature for signature in signatures if signature]


def _plus(total: Tensor | None, part: Tensor) -> Tensor:
    return part if total is None else total + part
