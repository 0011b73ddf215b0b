"""Tests a reading against the closure as it is written, at a few scattered points.

One call cannot show a mask or a branch that goes through NumPy or ``.item()``, a gradient that is
edited after ``backward``, or an unknown operation that is not affine. These comparisons do:

1. At each point, the graph's own gradient against the one that the closure leaves.
2. Between the points, the penalties, the operations and all constants.
3. At one point, the value and the gradient with the function mode on and with it off.

The points lie on both sides of zero and at two scales, and are feasible for the user's hooks.
A test is evidence and no proof: the closure might still differ somewhere else.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..method.composite import Composite
from ..method.oracle.protocols import Observation, Oracle, Watching
from ..tensors.pseudorandom import scattered, signs
from . import explanations
from .failures import logger
from .findings import Findings, choose, holds_in
from .graph import Parameters
from .penalties.penalty import Penalty, same_penalty
from .reading import Reading, Support
from .watching.recorder import recording

# The test points move each entry by 1 to 2 times its own size plus a typical one. This is the
# multiple for the third point, which is far out. Raising it finds branches that begin further away,
# and makes more losses overflow there.
FAR = 30.0

# The multiple for the points around a result. It is small, because a certificate rests on what the
# closure does near its point. Raising it tests further from there.
NEAR = 1 / 8

# While fewer than two points are usable, the multiple is divided by this. Raising it reaches into
# narrower domains, such as that of an exponential of raw features.
SHRINK = 1024.0

# The most such divisions. Raising it reaches further still, at two calls for each.
SHRINKS = 2

# The distance from zero, in machine epsilons, at which the kink of an L1 term is measured. Raising
# it lets the smooth terms' curvature pass for a kink.
KINK_DISTANCE = 8

# A concave kink counts if it is this power of the machine epsilon, as a share of the L1 weight.
# Raising it finds smaller ones, and lets curvature pass for one sooner.
KINK_POWER = 1 / 3


class Sample(NamedTuple):
    """A call at a test point."""

    x: Tensor
    observation: Observation
    reading: Reading


class Refuted(Exception):
    """A test has failed. The message is for ``explain()``."""


class Verifier:
    """Makes the test calls for one closure, and judges them."""

    def __init__(
        self, oracle: Oracle, parameters: Parameters, given: Composite, names_kinks: bool
    ) -> None:
        self.oracle = oracle
        self.parameters = parameters
        self.given = given  # the user's hooks
        self.names_kinks = names_kinks
        self.eps = torch.finfo(parameters.tensors[0].dtype).eps

    def establish(self, x: Tensor, also_at: Sequence[Tensor]) -> Findings:
        """What holds at the test points around x, and ``also_at`` those. Or raises ``Refuted``."""
        samples = []
        for sample in self._samples_around(x, multiple=1.0, far=True):
            findings = self._choose(sample.reading, sample.reading.support)
            if not findings.found:
                return findings
            samples.append(sample)
        if len(samples) < 2:
            raise Refuted(explanations.NO_TEST_POINTS)
        findings = self._judge(samples, Support.CONVEX)
        if not findings.found:
            return findings
        self._check_without_mode(samples[0])
        for point in also_at:
            self._check_penalty_at(point, findings)
        if findings.support is Support.NONE and findings.penalty:
            self._check_l1_kink(samples[0].x, findings.penalty)
        return findings

    def confirm(self, y: Tensor, findings: Findings) -> None:
        """Raises ``Refuted`` unless the findings hold at y and at the test points around it."""
        self._check_penalty_at(y, findings)
        samples = list(self._samples_around(y, multiple=NEAR, far=False))
        if not samples:
            return
        here = self._judge(samples, findings.support)
        has_sites = all(here.sites.get(key) == site for key, site in findings.sites.items())
        if has_sites and same_penalty(here.penalty, findings.penalty):
            return
        difference = explanations.PENALTY_VARIES if has_sites else explanations.GRAPH_VARIES
        has_less_support = here.support < findings.support and here.obstacles
        raise Refuted(here.obstacles[0] if has_less_support else difference)

    def shows_convexity(self, y: Tensor) -> bool:
        """Whether the rules show convexity at the test points around y, and the tests agree."""
        samples = list(self._samples_around(y, multiple=1.0, far=True))
        if len(samples) < 2:
            return False
        try:
            return self._judge(samples, Support.CONVEX).support is Support.CONVEX
        except Refuted:
            return False

    def _choose(self, reading: Reading, support: Support) -> Findings:
        return choose(reading, support, self.given, self.names_kinks)

    def _samples_around(self, x: Tensor, multiple: float, far: bool) -> Iterator[Sample]:
        """Calls on opposite sides of x, with one more if ``far``. Unusable points are left out."""
        typical = float(x.square().mean().sqrt())
        if far or not typical:
            typical = max(typical, 1.0)
        size = x.abs() + typical
        multiples = [multiple, -multiple, FAR * multiple] if far else [multiple, -multiple]
        count = 0
        for _ in range(1 + SHRINKS):
            for seed, each in enumerate(multiples):
                lengths = 1.5 + scattered(x, seed) / math.sqrt(12)  # from 1 to 2
                sample = self._sample(self.given.start(x + each * signs(x) * lengths * size))
                if sample:
                    count += 1
                    yield sample
            if count >= 2:
                return
            multiples = [each / SHRINK for each in multiples[:2]]

    def _sample(self, x: Tensor, thorough: bool = True) -> Sample | None:
        reading = Reading(self.parameters, thorough)
        observation = self._observe(x, partial(recording, reading))
        if observation is None:
            return None
        reading.finish(observation.loss, observation.factor)
        return Sample(x, observation, reading)

    def _observe(self, x: Tensor, watching: Watching = nullcontext) -> Observation | None:
        """None if the closure raises or is not finite: the point was ours, not the user's."""
        try:
            observation = self.oracle.observe(x, watching)
        except Exception as error:
            logger.debug("The closure raised %r at a point where UFGM tests it.", error)
            return None
        is_finite = observation.loss.isfinite() & observation.gradient.isfinite().all()
        return observation if is_finite else None

    def _judge(self, samples: list[Sample], most: Support) -> Findings:
        """The findings that all samples bear out, with at most this support."""
        for sample in samples:
            self._check_gradients(sample)
        support = min(most, *(sample.reading.support for sample in samples))
        doubts: list[str] = []
        is_shuffled = False
        if support is not Support.NONE:
            try:
                is_shuffled = self._check_constants(samples)
                self._check_affine(samples)
            except Refuted as reason:
                support = Support.NONE
                doubts.append(str(reason))
        findings, *others = (self._choose(sample.reading, support) for sample in samples)
        if not all(same_penalty(other.penalty, findings.penalty) for other in others):
            raise Refuted(explanations.PENALTY_VARIES)
        if findings.sites and (is_shuffled or any(o.sites != findings.sites for o in others)):
            doubts.append(explanations.SHUFFLED if is_shuffled else explanations.GRAPH_VARIES)
            findings = replace(findings, sites={})
        return replace(findings, obstacles=(*doubts, *findings.obstacles))

    def _agree(self, first: Tensor, second: Tensor, size: Tensor) -> bool:
        """To half the digits: the same terms, summed in another order, may cancel."""
        return bool((first - second).abs().max() <= math.sqrt(self.eps) * size)

    def _check_gradients(self, sample: Sample) -> None:
        """The closure leaves its graph's gradient, and the penalties have their nodes' gradient."""
        reading = sample.reading
        if reading.obstacle:
            raise Refuted(reading.obstacle)
        own = reading.losses.gradient
        of_nodes = reading.losses.penalty_gradient
        assert own is not None and of_nodes is not None
        size = own.abs().max() + of_nodes.abs().max()
        if not self._agree(own, sample.observation.gradient / reading.factor, size):
            raise Refuted(explanations.OTHER_GRADIENT)
        candidates = reading.losses.candidates
        penalty = candidates.penalty(candidates.keys, factor=1.0)
        if penalty and not self._agree(penalty.evaluate(sample.x).gradient, of_nodes, size):
            raise Refuted(explanations.PENALTY_VARIES)

    def _check_constants(self, samples: list[Sample]) -> bool:
        """Returns whether some constants differ even between two calls at one point."""
        first, *others = samples
        varying = set().union(*(self._differences(first, other) for other in others))
        if not varying:
            return False
        again = self._sample(first.x)
        shuffled = self._differences(first, again) if again else set()
        if varying <= shuffled:
            return True
        names = [first.reading.losses.summaries[k].name for k in sorted(varying - shuffled)]
        raise Refuted(explanations.CONSTANT_VARIES.format(operations=explanations.listed(names)))

    def _differences(self, first: Sample, second: Sample) -> set[int]:
        """The positions of the nodes whose constants differ."""
        ours = first.reading.losses.summaries
        theirs = second.reading.losses.summaries
        if [node.name for node in ours] != [node.name for node in theirs]:
            raise Refuted(explanations.GRAPH_VARIES)
        return {k for k, node in enumerate(ours) if not node.same_as(theirs[k], self.eps)}

    def _check_affine(self, samples: list[Sample]) -> None:
        """The operations with no rule have the same slope and intercept at all points."""
        first, *others = (sample.reading.losses for sample in samples)
        if not first.assumed_affine:
            return
        for losses in others:
            are_sampled = first.is_sampled and losses.is_sampled
            ours = first.affine_sample
            theirs = losses.affine_sample
            if not (are_sampled and ours and theirs and ours.same_as(theirs, self.eps)):
                operations = explanations.listed(first.assumed_affine)
                raise Refuted(explanations.NOT_AFFINE.format(operations=operations))

    def _check_without_mode(self, sample: Sample) -> None:
        """Watching the closure has changed neither its value nor its gradient."""
        watched = sample.observation
        plain = self._observe(sample.x)
        if plain is None:
            raise Refuted(explanations.NOT_REPEATABLE)
        terms = (watched.gradient * sample.x).abs().sum()
        same_loss = self._agree(plain.loss, watched.loss, watched.loss.abs() + terms)
        size = watched.gradient.abs().max()
        if not (same_loss and self._agree(plain.gradient, watched.gradient, size)):
            raise Refuted(explanations.NOT_REPEATABLE)

    def _check_penalty_at(self, x: Tensor, findings: Findings) -> None:
        sample = self._sample(x, thorough=False)
        if sample and not holds_in(sample.reading, findings, self.given):
            raise Refuted(explanations.PENALTY_VARIES)

    def _check_l1_kink(self, x: Tensor, penalty: Penalty) -> None:
        """Without the L1 term, the gradient must not fall as an entry passes through zero."""
        nudge = KINK_DISTANCE * self.eps * signs(x)
        sides = [self.given.start((way * nudge).where(penalty.l1 > 0, x)) for way in (1, -1)]
        rests = []
        for side in sides:
            observation = self._observe(side)
            if observation is None:
                raise Refuted(explanations.NO_TEST_POINTS)
            rests.append(observation.gradient - penalty.evaluate(side).gradient)
        rise = (rests[0] - rests[1]) * (sides[0] - sides[1]).sign()
        tolerance = self.eps**KINK_POWER * penalty.l1 + KINK_DISTANCE * self.eps * rests[0].abs()
        if (rise < -tolerance).any():
            raise Refuted(explanations.CANCELLED_L1)
