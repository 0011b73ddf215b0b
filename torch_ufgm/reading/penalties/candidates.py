"""The penalties that one closure call has shown, summed by their kind and their parameter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from torch import Tensor

from ..graph import Parameters
from ..notes import Signature
from .extraction import Term
from .penalty import Kind, Norm, Penalty


class Key(NamedTuple):
    kind: Kind
    parameter: int


class Candidates:
    """Sums the terms as they are found, so that many batches take no more memory than one."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        # For each key, the kinks that are part of its terms, and must not be named if it is taken.
        self.kinks: dict[Key, set[Signature]] = defaultdict(set)
        self._l1: dict[int, Tensor] = {}
        self._l2: dict[int, Tensor] = {}
        self._pull: dict[int, Tensor] = {}
        self._norms: dict[int, Norm] = {}
        self._shared: set[frozenset[Key]] = set()  # the keys of terms on several parameters

    @property
    def keys(self) -> set[Key]:
        return set(self.kinks)

    def add(self, term: Term, kinks: Iterable[Signature]) -> bool:
        """Returns False, and leaves the term out, if it is a norm that clashes with another."""
        for index, norm in term.norms.items():
            total = self._norms[index].plus(norm) if index in self._norms else norm
            if total is None:
                return False
            self._norms[index] = total
        _add_to(self._l1 if term.kind is Kind.L1 else self._l2, term.coefficients)
        _add_to(self._pull, term.pull)
        keys = frozenset(Key(term.kind, index) for index in (*term.coefficients, *term.norms))
        signatures = set(kinks)
        for key in keys:
            self.kinks[key].update(signatures)
        if len(keys) > 1:
            self._shared.add(keys)
        return True

    def tied_to(self, keys: Collection[Key]) -> set[Key]:
        """These keys, and those that share a term with one: a term moves whole or not at all."""
        tied = set(keys)
        for shared in self._shared:
            if not shared.isdisjoint(keys):
                tied.update(shared)
        return tied if len(tied) == len(keys) else self.tied_to(tied)

    def penalty(self, keys: Collection[Key], factor: float) -> Penalty | None:
        """The sum of the terms with these keys, times ``factor``."""
        if not keys:
            return None

        def flat(parts: dict[int, Tensor], kind: Kind) -> Tensor:
            chosen = {index: part for index, part in parts.items() if Key(kind, index) in keys}
            return self.parameters.flat(chosen).mul_(factor)

        indices = sorted(key.parameter for key in keys if key.kind is Kind.NORM)
        return Penalty(
            l1=flat(self._l1, Kind.L1),
            l2=flat(self._l2, Kind.RIDGE),
            pull=flat(self._pull, Kind.RIDGE),
            norms={index: self._norms[index].times(factor) for index in indices},
            sizes=self.parameters.sizes,
        )


def _add_to(totals: dict[int, Tensor], parts: Mapping[int, Tensor]) -> None:
    for index, part in parts.items():
        totals[index] = totals[index] + part if index in totals else part
