"""The problems that the benchmarks solve. Nothing here measures or prints."""
