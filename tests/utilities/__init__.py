"""Tests of the modules that the optimizer does not need: ``datasets`` and ``theory``."""
