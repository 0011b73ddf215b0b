"""The memory of cuts, and the mirror step on it."""
