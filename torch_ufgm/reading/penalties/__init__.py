"""The penalties that a loss adds to its parameters, and the hooks that they become."""
