"""Tests of what the closure calls show."""
