"""Recognises the kinks and penalties in a plain PyTorch closure, and tests what it recognised.

``watching/`` follows the closure's calls to torch, and leaves notes on the autograd graph.
``rules/`` finds the curvature of each node, and ``penalties/`` the terms that can become hooks.
``reading.py`` collects all that for one closure call, and ``verification.py`` compares the readings
at several points. ``reader.py`` holds the result, and is all that the rest of the package uses.
"""
