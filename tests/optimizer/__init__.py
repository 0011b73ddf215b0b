"""Tests of ``UFGM`` as users call it: options, hooks, loops, trainers and the monitor."""
