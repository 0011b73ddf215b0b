"""Helpers for tensors that every other layer uses: precision, arrays, shards and probes."""
