"""Tests of constraints in the closure: solutions, multipliers and verdicts."""
