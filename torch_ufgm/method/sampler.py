"""Stochastic steps on a closure, and the test for whether that closure has stopped changing.

Under ``stochastic="auto"`` the closure is now and then called at one fixed point, the watched
point, in successive steps. A closure that draws batches gives another loss each time. One that
repeats its loss and its gradient's norm is a fixed function, and gets the line search. The steps
from the first of these calls to the last are one watch.

A line search drops the gradients that the user has accumulated before a step. So if those belong to
another part of the loss, stochastic steps go on, even though the closure is fixed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from .context import Context
from .notices import Notice
from .oracle.call import Mode
from .saved import Record, keys, restore_attributes, values_by_key
from .steps.stochastic import Stochastic
from .tolerances import AGREEMENTS, IN_NOISE, ROUNDINGS

# Steps between two watches. Each watch waits for the device twice, and takes one gradient at the
# previous step's point. Raising this makes that rarer, and a settled closure wait longer.
WATCH_EVERY = 32

# In this many first steps a watch begins whenever none is under way, because a closure may have
# changed only once. Raising it catches more such changes early, at the cost of more waits.
EARLY_WATCHES = 3

# A vector counts as a multiple of the closure's gradient if it differs from one by less than this
# share of its norm. Raising it takes more gradients that were accumulated on purpose for logging.
MULTIPLE_TOLERANCE = 1e-3

# The attributes that are saved as they are.
KEYS = keys("agreements tentative")


class WatchedValues(NamedTuple):
    """The two numbers by which closure calls at the watched point are compared."""

    loss: float
    squared_norm: float  # of the gradient


class _Norms(NamedTuple):
    l1: float
    l2: float


class _UsersGradient(NamedTuple):
    """What a step found in the parameters, before it called the closure."""

    x: Tensor
    gradient: Tensor


class Sampler:
    """Takes stochastic steps until ``settled_at`` says where a line search should begin.

    A ``tentative`` sampler has not seen the closure change. Its first step is a precaution, which
    is undone if the second step finds the same closure.
    """

    def __init__(self, context: Context, x: Tensor, tentative: bool = False) -> None:
        self.context = context
        self.oracle = context.evaluator.oracle
        self.rule = Stochastic(context, self.oracle.layout, x)
        self.tentative = tentative
        self.watches = context.options.detects_batches  # False under stochastic=True
        self.watched: Tensor | None = None  # None between watches
        self.last_values = WatchedValues(math.nan, math.nan)  # at the watched point
        self.agreements = 0  # steps in a row that have repeated those values
        self.settled_at: Tensor | None = None  # set once the closure has stopped changing
        # The gradient that the last step left, kept only if one more agreement would settle.
        self.left_gradient: Tensor | None = None

    def step(self, accumulated: bool) -> None:
        """One step on the closure. With ``accumulated``, its gradient adds to the user's."""
        if self.watched is not None:
            self._step_at_watched_point(self.watched, accumulated)
        elif self.tentative:
            self._first_step(accumulated)
        elif self._watch_is_due():
            point = self.rule.point()
            self.last_values = self._read_values(self._call(accumulated))
            self.watched = point
            self.rule.step()
        else:
            self._call(accumulated)
            self.rule.step()

    def step_on_gradients(self) -> None:
        """One step with no closure, which leaves nothing to watch."""
        self.tentative = False
        self._stop_watching()
        self.rule.step()

    def adopt(self, x: Tensor) -> None:
        """Go on from parameters that the user has edited."""
        if self.tentative:  # a line search would begin at the rule's origin, so that moves too
            self.rule = Stochastic(self.context, self.oracle.layout, self.rule.space.start(x))
            self.rule.write()
        else:
            self.rule.adopt(x)
            self._stop_watching()

    def _call(self, accumulated: bool) -> Tensor:
        """Call the closure at the parameters, and return the loss."""
        loss = self.oracle.sample(accumulated)
        self.rule.note_loss(loss)
        return loss

    def _watch_is_due(self) -> bool:
        steps = self.rule.steps
        return self.watches and (steps < EARLY_WATCHES or (steps + 1) % WATCH_EVERY == 0)

    def _first_step(self, accumulated: bool) -> None:
        """Step, and call again, so that the loss and the gradient belong to the new point."""
        call = self.context.evaluator.call
        with call.recording(Mode.PLAIN):
            start = self._read_values(self._call(accumulated))
        is_finite = math.isfinite(start.loss + start.squared_norm)
        if call.constraint_count or not is_finite:
            # Only a line search can hold constraints. It also reports a start that is not finite.
            self.settled_at = self.rule.origin
            return
        self.rule.step()
        self.last_values = self._read_values(self._call(accumulated=False))
        self.watched = self.rule.point()

    def _step_at_watched_point(self, watched: Tensor, accumulated: bool) -> None:
        """Step on the gradient at the watched point, and settle if it has repeated often enough."""
        found = None
        if accumulated and self._is_one_agreement_short():
            found = _UsersGradient(self.rule.point(), self.oracle.layout.gradient())
        with self._parameters_at(watched):
            values = self._read_values(self._call(accumulated))
        self.rule.step()
        if not self._repeats(values, accumulated):
            self._note_change()
            return
        self.last_values = values
        self.agreements += 1
        if self.tentative or self.agreements >= AGREEMENTS:
            self._settle_unless_accumulating(watched, accumulated, found)
        elif accumulated and self._is_one_agreement_short():
            self.left_gradient = self.oracle.layout.gradient()

    def _is_one_agreement_short(self) -> bool:
        return self.agreements == AGREEMENTS - 1

    def _settle_unless_accumulating(
        self, watched: Tensor, accumulated: bool, found: _UsersGradient | None
    ) -> None:
        """Hand a fixed closure to the line search, unless that would drop a part of the loss."""
        needs_users_gradient = accumulated and self._direction_was_changed(watched)
        if needs_users_gradient and found:
            needs_users_gradient = not self._comes_from_logging(found)
        if needs_users_gradient:
            self._note_change()
        else:
            self.settled_at = self.rule.origin if self.tentative else self.rule.point()

    @contextmanager
    def _parameters_at(self, x: Tensor) -> Iterator[None]:
        """A block in which the parameters hold x. After it they hold the rule's point again."""
        self.oracle.layout.write(x)
        try:
            yield
        finally:
            self.rule.write()

    def _repeats(self, values: WatchedValues, accumulated: bool) -> bool:
        """Whether the values equal the last ones, in a way that batches would not explain."""
        # Any batch that the model already fits gives a zero gradient, so that shows nothing.
        informative = values.squared_norm > 0 or self.tentative
        last = self.last_values
        # Accumulated gradients are not the closure's alone, so they cannot be compared.
        same_gradient = accumulated or self._are_close(values.squared_norm, last.squared_norm)
        return informative and same_gradient and self._are_close(values.loss, last.loss)

    def _direction_was_changed(self, watched: Tensor) -> bool:
        """Whether the user's gradients changed the direction of the last step. It takes a call.

        They did not if the closure cleared them, or if they were zeros or its own gradient. The
        ratio of the ℓ1 norm to the ℓ2 norm stands for the direction.
        """
        total = self._gradient_norms()
        with self._parameters_at(watched):
            self.oracle.sample(keep=False)
        own = self._gradient_norms()
        return not self._are_close(total.l1 * own.l2, own.l1 * total.l2)

    def _comes_from_logging(self, found: _UsersGradient) -> bool:
        """Whether the user only called the closure since the last step. It takes a call.

        Such calls leave a multiple of the closure's gradient at ``found.x``, which is not the
        watched point. With no ``zero_grad``, they add it to the gradient that the last step left.
        """
        with self._parameters_at(found.x):
            self.oracle.sample(keep=False)
        own = self.oracle.layout.gradient()
        candidates = [found.gradient]
        if self.left_gradient is not None:
            candidates.append(found.gradient - self.left_gradient)
        return any(self._is_multiple(candidate, own) for candidate in candidates)

    def _is_multiple(self, vector: Tensor, gradient: Tensor) -> bool:
        """Whether the vector is the sum of one or more copies of the gradient.

        A negative multiple does not count: at a minimum, the rest of a loss has such a gradient.
        """
        total = self.oracle.total
        ratio = total(vector.dot(gradient)) / total(gradient.dot(gradient))
        copies = ratio.round().clamp_min(1)
        rest = vector - copies * gradient
        return bool(total(rest.dot(rest)) < MULTIPLE_TOLERANCE**2 * total(vector.dot(vector)))

    def _gradient_norms(self) -> _Norms:
        norms = torch.stack([self.rule.gradient_l1_norm(), self.rule.squared_gradient_norm()])
        l1, squared = norms.tolist()
        return _Norms(l1, math.sqrt(squared))

    def _read_values(self, loss: Tensor) -> WatchedValues:
        """The values of the call that has just returned ``loss``. This waits for the device."""
        numbers = torch.stack([loss, self.rule.squared_gradient_norm(), self.rule.skipped])
        value, squared_norm, skipped = numbers.tolist()
        if skipped:
            self.context.warn(Notice.SKIPPED)
        return WatchedValues(value, squared_norm)

    def _are_close(self, first: float, second: float) -> bool:
        return math.isclose(first, second, rel_tol=IN_NOISE * ROUNDINGS * self.oracle.precision)

    def _stop_watching(self) -> None:
        self.watched = None
        self.agreements = 0
        self.left_gradient = None

    def _note_change(self) -> None:
        """End the watch, which has found a change. A tentative sampler then becomes a real one."""
        self._stop_watching()
        if self.tentative:
            self.tentative = False
            self.context.hints.drop_all()
            self.context.warn(Notice.CHANGED)

    def saved(self) -> Record:
        record = Record(values_by_key(self, KEYS))
        record.numbers["answer"] = list(self.last_values)
        record.numbers["watching"] = self.watched is not None
        self.rule.save(record)
        if self.watched is not None:
            record.vectors["witness"] = self.watched
        return record

    @classmethod
    def restored(cls, context: Context, record: Record) -> Sampler:
        self = cls(context, record.vectors["origin"])
        self.rule.load(record)
        restore_attributes(self, record.numbers, KEYS)
        if record.numbers["watching"]:
            self.watched = record.vectors["witness"]
            self.last_values = WatchedValues(*record.numbers["answer"])
        return self
