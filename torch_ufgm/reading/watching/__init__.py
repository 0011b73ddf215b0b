"""Follows a closure's calls to torch, through ``TorchFunctionMode``.

``recorder.py`` serves the calls that are read, and ``namer.py`` those that need kinks named.
"""
