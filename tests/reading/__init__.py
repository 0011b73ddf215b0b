"""Tests of ``torch_ufgm.reading``: what is recognised in a plain closure."""
