"""Tests of the lower bounds that certify a gap."""
