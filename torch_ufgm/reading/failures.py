"""A failure inside the reader means "not recognised", and never reaches the user."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from .explanations import FAILED

logger = logging.getLogger("torch_ufgm")

Result = TypeVar("Result")


def reported(error: Exception) -> str:
    """Log the error at the level DEBUG, and return the sentence that ``explain()`` has for it."""
    logger.debug("UFGM could not read part of the closure.", exc_info=error)
    return FAILED.format(error=type(error).__name__)


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | None:
    """The function's result, or None if it raises. The error is logged."""
    try:
        return function(*arguments)
    except Exception as error:
        reported(error)
        return None
