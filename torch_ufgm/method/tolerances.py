"""The thresholds that several parts share. Any other belongs to the one part that uses it."""

# An oracle's value is trusted to this many units in the last place of its terms: one rounding.
ROUNDINGS = 4

# A difference of at most this many roundings cannot be told from them, as sums are reordered.
IN_NOISE = 16

# An error or a gain below this share of the accuracy aimed at changes no decision.
MINOR = 1 / 16

# Newton's steps, and the proof for a problem with no penalty, factor a matrix of this size.
MOST_UNKNOWNS = 2048

# F counts as one fixed function once this many steps in a row have found it unchanged.
AGREEMENTS = 3
