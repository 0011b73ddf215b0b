"""Lower bounds on the optimal value, from the cuts that the closure calls give."""
