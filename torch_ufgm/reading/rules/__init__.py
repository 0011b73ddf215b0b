"""The rules of disciplined convex programming, applied to an autograd graph."""
