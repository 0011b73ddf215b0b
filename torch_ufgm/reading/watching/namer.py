"""Names the kinks that a reading has accepted, as ``nonsmooth`` would, in a later closure call.

A named kink keeps its value. Its gradient comes from the run's multipliers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..failures import attempt
from ..notes import Signature, Site
from .backward import BACKWARD, BackwardPasses
from .calls import ClosureMode, TorchCall, signature_of
from .masks import Choice, Masks
from .spellings import SPELLINGS, spelling_of, values_of, with_values

# The spellings that are one function of torch. All others are masks.
_FUNCTION_NAMES = frozenset(function.__name__.strip("_") for function in SPELLINGS)


class Namer(ClosureMode):
    """Names each call that has the signature of one of the ``sites``.

    That may include a call outside the loss, which does no harm: no backward pass reaches it.
    """

    def __init__(self, sites: Mapping[Signature, Site], parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self.sites = sites
        self.passes = BackwardPasses(parameters)
        has_masks = any(signature.spelling not in _FUNCTION_NAMES for signature in sites)
        self.masks = Masks() if has_masks else None

    def handle(self, call: TorchCall) -> Any:
        assert self.record
        if call.function in BACKWARD:
            return self._run_backward(call)
        if call.function is torch.autograd.grad:  # the run's gradient comes from ``backward``
            with self.record.true_gradients():
                return call.run()
        if call.function in SPELLINGS and not self.record.naming and attempt(self._is_site, call):
            return self._run_named(call)
        return self._run_with_masks(call, self.masks) if self.masks else call.run()

    def _run_backward(self, call: TorchCall) -> Any:
        assert self.record
        if attempt(self.passes.were_cleared):
            self.record.discard_backward_passes()
        if self.masks:
            self.masks.clear()
        return self.passes.run(call)

    def _is_site(self, call: TorchCall) -> bool:
        operand = call.operand()
        return operand is not None and signature_of(call.name, operand) in self.sites

    def _run_named(self, call: TorchCall) -> Any:
        result = (call.on_a_copy() if call.is_in_place else call).run()
        named = attempt(_named_values, call, values_of(result))
        if named is not None:
            result = with_values(result, named)
        return call.delivered(result)

    def _run_with_masks(self, call: TorchCall, masks: Masks) -> Any:
        choice = attempt(masks.choice_in, call)
        named = attempt(self._named_choice, call, choice) if choice else None
        if named is not None:
            return call.delivered(named)
        meaning = attempt(masks.meaning_of_result, call)
        result = call.run()
        if meaning is not None:
            masks.follow(result, meaning)
        return result

    def _named_choice(self, call: TorchCall, choice: Choice) -> Tensor | None:
        """The call's own values, with the gradient of its site's named maximum or minimum."""
        site = self.sites.get(choice.signature)
        if site is None:
            return None
        extremum = choice.as_extremum(site.is_maximum)
        named = _named_values(extremum, extremum.run())
        if named is None:
            return None
        if choice.is_summed:
            named = named.sum()
        # A line outside the loss may have the site's signature, and yet compute something else.
        written = call.written_values()
        return written + (named - named.detach()) if written.shape == named.shape else None


def _named_values(call: TorchCall, values: Tensor) -> Tensor | None:
    spelling = spelling_of(call)
    return spelling and spelling.named(values)
