"""A failure inside the reader means "not recognised", and never reaches the user."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

logger = logging.getLogger("torch_ufgm")

Result = TypeVar("Result")


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | None:
    """The function's result, or None if it raises. The error is logged at the level DEBUG."""
    try:
        return function(*arguments)
    except Exception:
        logger.debug("UFGM could not read part of the closure.", exc_info=True)
        return None
