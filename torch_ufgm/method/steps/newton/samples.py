"""Closure calls for Newton's model, with the named terms' arguments and multipliers as vectors.

With the multipliers α held, the closure's gradient is that of the Lagrangian

    f(x) + Σ weight · ⟨α, r(x)⟩,

which is smooth, so differences of such calls give its Hessian and the Jacobian of r.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....tensors.precision import widest
from ...oracle.call import Mode
from ...oracle.evaluator import Evaluator
from ...oracle.point import Point
from .model import Piece


class TermSample(NamedTuple):
    """A call, and what it showed of the terms. Each vector has the rows of all terms, in order."""

    point: Point
    r: Tensor  # the terms' arguments
    weight: Tensor  # their weights in the loss
    alpha: Tensor  # their multipliers
    pieces: list[Piece]  # which rows belong to which term

    @property
    def has_terms(self) -> bool:
        return len(self.r) > 0

    @property
    def held_mode(self) -> Mode:
        """The mode of the calls that are compared with this one."""
        return Mode.HELD if self.has_terms else Mode.PLAIN


def is_sound(point: Point) -> bool:
    """Whether the call was finite, and its terms were the known ones with weights of at least 0."""
    return point.is_finite and not point.terms.faults


def widened(x: Tensor) -> Tensor:
    """x in the dtype of the model, which is float64 where the device has that."""
    return x.to(widest(x))


def _rows(parts: list[Tensor], like: Tensor) -> Tensor:
    """The parts as one vector in the dtype of ``like``. There may be none."""
    return torch.cat([part.flatten().to(like) for part in parts] or [like[:0]])


def last_arguments(evaluator: Evaluator, like: Tensor) -> Tensor:
    """The vector r of the call that has just ended."""
    arguments = evaluator.call.arguments if evaluator.call.smoothed else []
    return _rows([argument.r for argument in arguments], like)


def last_sample(evaluator: Evaluator, point: Point) -> TermSample:
    """The call that has just returned ``point``. It has no rows if it was plain or not sound."""
    call = evaluator.call
    arguments = call.arguments if call.smoothed and is_sound(point) else []
    pieces = []
    start = 0
    for argument in arguments:
        stop = start + argument.r.numel()
        pieces.append(
            Piece(argument.kink, slice(start, stop), argument.r.shape, argument.constraint)
        )
        start = stop
    like = widened(point.x)
    r = _rows([argument.r for argument in arguments], like)
    weight = _rows([argument.weight.expand_as(argument.r) for argument in arguments], like)
    alpha = _rows([term.alpha for term in evaluator.multipliers.terms[: len(arguments)]], like)
    return TermSample(point, r, weight * call.factor, alpha, pieces)
