"""Tests of ``torch_ufgm.linear``: the scikit-learn estimators and their solvers."""
