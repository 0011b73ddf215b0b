"""Stochastic steps on a closure or on a loop's own gradients, and a watch for F to settle."""

from __future__ import annotations

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from .context import Context
from .notices import Notice
from .oracle.terms import Mode
from .saved import Record, keys, restore_attributes, values_by_key
from .steps.stochastic import Stochastic
from .tolerances import AGREEMENTS, IN_NOISE, ROUNDINGS

CHECK_EVERY = 32  # steps, between looks at whether F has settled
KEYS = keys("answer agreements tentative")


class Sampler:
    """A ``tentative`` one has not seen the closure change. Its second step asks at x₀ again."""

    def __init__(self, context: Context, x: Tensor, tentative: bool = False) -> None:
        self.context, self.oracle = context, context.evaluator.oracle
        self.rule, self.tentative = Stochastic(context, self.oracle.layout, x), tentative
        self.watches = context.options.stochastic == "auto"
        # While F is being watched: the point, the loss and gradient's size there, and the repeats.
        self.watched: Tensor | None = None
        self.answer: list[float] = []
        self.agreements = 0
        self.settled_at: Tensor | None = None  # where a run should begin, once F has settled

    def step(self, accumulated: bool) -> None:
        """With ``accumulated``, the parameters have gradients already, to which the call adds."""
        rule, oracle, terms = self.rule, self.oracle, self.context.evaluator.terms
        # Those gradients are from other batches, and from where the parameters are now.
        looks = self.watches and not accumulated
        at = self.watched if looks else None
        if at is not None:
            oracle.layout.write(at)
        try:
            with terms.recording(Mode.PLAIN) if self.tentative else nullcontext():
                rule.note_loss(oracle.sample(accumulated))
        finally:
            if at is not None:
                rule.write()
        if self.tentative and terms.rows.constraint_count:
            self.settled_at = rule.origin
            return
        due = self.tentative or at is not None or rule.steps % CHECK_EVERY == CHECK_EVERY - 1
        here = (
            (rule.point() if rule.steps else rule.origin) if looks and due and at is None else None
        )
        size = rule.step()
        if looks and due:
            self._watch(size, here)
        elif self.watched is not None or self.tentative:
            self._changed()

    def step_on_gradients(self) -> None:
        """Step on the gradients that the parameters have. With no closure, F cannot be watched."""
        self.tentative = False
        self.watched = None
        self.rule.step()

    def _watch(self, size: float | Tensor, here: Tensor | None) -> None:
        """Ask at one point in successive steps.

        A zero gradient is no agreement: any batch that the model already fits would give one.
        """
        rule, before = self.rule, self.answer
        size = size if isinstance(size, Tensor) else rule.loss.new_full((), size)
        *self.answer, skipped = torch.stack([rule.loss, size, rule.skipped]).tolist()
        tolerance = IN_NOISE * ROUNDINGS * self.oracle.precision
        if skipped:
            self.context.warn(Notice.SKIPPED)
        if here is not None:
            self.watched, self.agreements = here, 0
        elif (self.answer[1] > 0 or self.tentative) and all(
            math.isclose(*pair, rel_tol=tolerance) for pair in zip(before, self.answer, strict=True)
        ):
            self.agreements += 1
            if self.tentative or self.agreements >= AGREEMENTS:
                self.settled_at = rule.origin if self.tentative else rule.point()
        else:
            self._changed()

    def _changed(self) -> None:
        tentative, self.tentative, self.watched, self.agreements = self.tentative, False, None, 0
        if tentative:
            self.context.hints.drop_all()
            self.context.warn(Notice.CHANGED)

    def adopt(self, x: Tensor) -> None:
        self.rule.adopt(x)
        self.watched = None

    def saved(self) -> Record:
        record = Record(values_by_key(self, KEYS) | {"watching": self.watched is not None})
        self.rule.save(record)
        if self.watched is not None:
            record.vectors["witness"] = self.watched
        return record

    @classmethod
    def restored(cls, context: Context, record: Record) -> Sampler:
        self = cls(context, record.vectors["origin"])
        self.rule.load(record)
        restore_attributes(self, record.numbers, KEYS)
        self.watched = record.vectors["witness"] if record.numbers["watching"] else None
        return self
