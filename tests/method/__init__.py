"""Tests of ``torch_ufgm.method``, in folders named after its own."""
