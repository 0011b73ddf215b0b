"""Tests of ``torch_ufgm.prox``: the operators and geometries."""
