"""Helpers for tests of what is read from a closure."""

import logging
from contextlib import contextmanager


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__()
        self.texts = []

    def emit(self, record):
        if record.exc_info:
            self.texts.append(self.format(record))


@contextmanager
def hidden_errors():
    """A list that collects the traceback of each error that the reader keeps from the user."""
    logger = logging.getLogger("torch_ufgm")
    handler = _Errors()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield handler.texts
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
