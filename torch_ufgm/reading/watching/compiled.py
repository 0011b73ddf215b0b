"""Keeps ``torch.compile`` out of the calls that are read.

Compiled code is specialised on the function modes that are active, so a mode would have it compiled
again. It runs eagerly in those calls instead, and a loss that depends on it is not read.
"""

from __future__ import annotations

import os
import sys
import threading
import traceback
from contextlib import ExitStack
from types import FrameType

import torch

# The file of the wrappers that ``torch.compile`` puts around a function.
WRAPPERS = os.path.join("_dynamo", "eval_frame.py")


def wrappers_on_stack() -> int:
    """How many compiled functions the running code is inside."""
    count = 0
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_code.co_filename.endswith(WRAPPERS):
            count += 1
        frame = frame.f_back
    return count


def passed_through_compiler(error: Exception) -> bool:
    """Whether the error was raised inside one of those wrappers."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_filename.endswith(WRAPPERS) for frame, _line in frames)


class _Eager:
    """A block in which compiled functions run eagerly.

    The compiler's stance is global. Blocks in several threads may overlap, so the first one sets it
    and the last one puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stance = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stance.close()


# The block in which compiled code runs eagerly. All threads share it, as they share the stance.
EAGER = _Eager()
