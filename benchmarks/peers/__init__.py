"""The other solvers that the benchmarks compare with."""
