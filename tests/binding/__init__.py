"""Tests of ``torch_ufgm.binding``: checkpoints, devices and distributed runs."""
