"""Chooses what to use of a reading: the penalties that become hooks, and the kinks to name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from ..method.composite import Composite
from . import explanations
from .notes import Signature, Site
from .penalties.candidates import Key
from .penalties.hooks import join
from .penalties.penalty import Kind, Penalty, same_penalty
from .reading import Reading, Support
from .rules.forms import Kinks


@dataclass(frozen=True)
class Findings:
    """What is recognised in a closure, and the Ψ that goes with it."""

    space: Composite
    penalty: Penalty | None = None
    sites: Mapping[Signature, Site] = field(default_factory=dict)
    support: Support = Support.NONE  # under which they were chosen
    obstacles: tuple[str, ...] = ()  # to recognising more

    @property
    def found(self) -> bool:
        return bool(self.sites or self.penalty)

    @property
    def entries(self) -> int:
        """Of all the kinks that are named."""
        return sum(site.entries for site in self.sites.values())

    def descriptions(self) -> Iterator[str]:
        calls: Counter[str] = Counter()
        entries: Counter[str] = Counter()
        for signature, site in self.sites.items():
            calls[signature.spelling] += site.calls
            entries[signature.spelling] += site.entries
        for spelling, count in calls.items():
            kinks = "1 kink" if count == 1 else f"{count} kinks"
            yield f"{kinks} written as {spelling}, with {entries[spelling]} entries"
        if self.penalty:
            yield from self.penalty.descriptions()


def choose(reading: Reading, support: Support, given: Composite, names_kinks: bool) -> Findings:
    """All that ``support`` allows, and that can be joined to the user's hooks ``given``."""
    if reading.obstacle:
        return Findings(given, obstacles=(reading.obstacle,))
    candidates = reading.losses.candidates
    kinds = reading.movable_kinds(support)
    movable = {key for key in candidates.keys if key.kind in kinds}
    taken = set(movable)
    space = given
    penalty = candidates.penalty(taken, reading.factor)
    while penalty:
        joined = join(given, penalty)
        if not joined.refused:
            space = joined.space
            break
        taken -= candidates.tied_to(joined.refused)
        penalty = candidates.penalty(taken, reading.factor)
    sites = reading.nameable_sites(support) if names_kinks else {}
    for key in taken:
        for signature in candidates.kinks[key]:
            sites.pop(signature, None)
    obstacles = _obstacles(reading, support, movable - taken, names_kinks)
    return Findings(space, penalty, sites, support, tuple(obstacles))


def holds_in(reading: Reading, findings: Findings, given: Composite) -> bool:
    """Whether another call's reading has the findings' penalty."""
    if reading.obstacle:
        return False
    again = choose(reading, findings.support, given, names_kinks=False)
    return same_penalty(again.penalty, findings.penalty)


def _obstacles(
    reading: Reading, support: Support, not_joined: set[Key], names_kinks: bool
) -> Iterator[str]:
    losses = reading.losses
    if support is not Support.CONVEX:
        staying = [key for key in losses.candidates.keys if key.kind is not Kind.L1]
        loses_kinks = (
            names_kinks and support is Support.NONE and losses.form.kinks is not Kinks.NONE
        )
        if losses.dead_ends and (staying or loses_kinks):
            yield explanations.NOT_FOLLOWED.format(operations=explanations.listed(losses.dead_ends))
        if staying:
            yield explanations.PENALTY_STAYS.format(terms=_described(staying))
        if loses_kinks:
            yield explanations.KINKS_UNNAMED
    if not_joined:
        yield explanations.NOT_JOINED.format(terms=_described(not_joined))
    if support is not Support.NONE and losses.has_matrix_norm:
        yield explanations.NO_MATRIX_HOOK
    if names_kinks and support is not Support.NONE and losses.unnamed:
        yield explanations.NO_NAME.format(operations=explanations.listed(losses.unnamed))


def _described(keys: Collection[Key]) -> str:
    ordered = sorted(keys, key=lambda key: (key.parameter, key.kind.value))
    return explanations.listed(
        [f"{key.kind.value} on parameter {key.parameter}" for key in ordered]
    )
