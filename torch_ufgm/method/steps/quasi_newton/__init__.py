"""Quasi-Newton steps, which propose better points to the paper's method."""
