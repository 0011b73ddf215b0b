"""Refuses a closure that reaches ``step`` through ``torch.amp.GradScaler``.

The scaler unscales the gradients once, before the step. Those of the step's own closure calls would
stay scaled, and would contradict the values.

Only the call stack shows that a scaler is in use. An optimizer can instead ask GradScaler to leave
a mark, by ``_step_supports_amp_scaling``, but Lightning then refuses to clip its gradients.
"""

from __future__ import annotations

import inspect
import traceback

import torch


def refuse_grad_scaler() -> None:
    """Raise RuntimeError if a GradScaler is among the callers."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__") for frame, _line in stack)
    if torch.amp.GradScaler.__module__ in modules:
        raise RuntimeError(
            "UFGM cannot take a closure through GradScaler: it needs the true gradient at every "
            "call. Call scaler.step(optimizer) with none, or drop the scaler."
        )
