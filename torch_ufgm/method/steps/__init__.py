"""The kinds of step. All but the stochastic one are behind the interface in ``base``."""
