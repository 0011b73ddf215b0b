"""The thresholds that several parts share. Any other stands in the one file that uses it."""

# A value from the closure is trusted to this many units in the last place of its terms, which is
# called one rounding. Raising it loosens every bound, and brings the precision limit sooner.
ROUNDINGS = 4

# A difference of at most this many roundings counts as noise, as sums may be reordered. Raising it
# hides more real changes and contradictions, and raises fewer false alarms.
IN_NOISE = 16

# An error or a gain below this share of the accuracy aimed at changes no decision. Raising it
# tolerates larger errors, which use up more of the target.
MINOR = 1 / 16

# Newton's steps, and the proof for a problem with no penalty, factor a matrix with at most this
# many rows. Raising it serves larger problems, in a time that grows with its cube.
MOST_UNKNOWNS = 2048

# F counts as one fixed function once this many steps in a row have found it unchanged. Raising it
# mistakes fewer batches for a fixed function, and costs more calls after each change.
AGREEMENTS = 3
