"""Tests of ``torch_ufgm.losses``."""
