"""Tests of when a run ends, and of what it then reports."""
