"""Helpers that tests in several folders share. There are no tests here."""
