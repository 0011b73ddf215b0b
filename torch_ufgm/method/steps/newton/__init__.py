"""Learn a small problem from closure calls, and solve that model by Newton's method."""
