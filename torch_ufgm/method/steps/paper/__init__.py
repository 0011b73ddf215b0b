"""The paper's step, with its line search, its restarts, its memory of cuts and its guard."""
