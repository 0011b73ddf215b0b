"""The kinds of step. All but the stochastic one implement the interface in ``base``."""
