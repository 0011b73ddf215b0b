"""Warns of an absolute tolerance that is so large, for this problem, that meeting it says little.

``eps`` is compared with the objective's whole descent, and the violation that ``max_violation``
lets pass with the length of x. Both tests are heuristics, and only give warnings.
"""

from __future__ import annotations

from ..context import Context
from ..iterate import Iterate
from ..notices import Notice

# The default ``eps`` is too large if the objective fell by fewer than this many times the gap that
# may be left. Raising it warns on more problems.
DEFAULT_EPS_DESCENT = 1000

# An ``eps`` of the user's choice is too large if the objective fell by fewer than this many times
# the gap that may be left. Raising it questions more such choices.
CHOSEN_EPS_DESCENT = 20

# A run that moved x by over this share of its length did not start at the answer, so its descent
# shows the objective's scale. Raising it exempts more warm starts from the warning.
MOVED_SHARE = 0.1

# A point that is further from the feasible set than this share of its length gets a warning.
# Raising it warns less often.
COARSE_SHARE = 1e-3


def warn_of_large_eps(context: Context, iterate: Iterate, first: float, estimate: float) -> None:
    """Warn if the descent from the ``first`` objective is small beside the gap's ``estimate``."""
    options = context.options
    y = iterate.y
    target = iterate.target
    least_descent = DEFAULT_EPS_DESCENT if options.eps is None else CHOSEN_EPS_DESCENT
    fell_little = first - y.objective < least_descent * min(estimate, target)
    target_is_absolute = target > options.rtol * abs(y.objective)
    # Without restarts eps is the paper's own parameter, and whoever sets it knows its scale.
    if not (fell_little and target_is_absolute and context.restarts):
        return
    moved, x_length = context.evaluator.lengths(y.x - context.anchor, y.x)
    objective_is_small = 0 < abs(first) < least_descent * target
    if moved > MOVED_SHARE * x_length or objective_is_small:
        context.warn(Notice.LARGE_EPS)


def warn_of_coarse_violation(context: Context, iterate: Iterate) -> None:
    """Warn if y is within ``max_violation``, and yet far from the feasible set."""
    y = iterate.y
    if not y.terms.distance:
        return
    (x_length,) = context.evaluator.lengths(y.x)
    if y.terms.distance > COARSE_SHARE * max(x_length, context.evaluator.constraints.length):
        context.warn(Notice.COARSE_VIOLATION)
