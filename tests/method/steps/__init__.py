"""Tests of each kind of step."""
