"""Helpers for tensors that every other layer uses: dtypes, devices, arrays and shards."""
