"""Targets far out on a linear piece of the loss, such as codes for missing values.

Such a row pulls equally hard wherever it lies. So its target is drawn in, which changes the
objective by a constant for as long as the fit stays clear of it. The fit and the stopping rule
then do not depend on how far out it was.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from .model import Model
from .solver import Estimate, Warm

FAR = 100  # typical distances from the median. It grows by this factor for rows that the fit nears

Solve = Callable[[Model, Warm, float, int], Iterator[Estimate]]


def solve_robustly(
    solve: Solve, model: Model, warm: Warm, tol: float, max_steps: int
) -> Iterator[Estimate]:
    loss, earlier = model.loss, None
    if not loss.softness and loss.two_sided:
        middle = model.middle()
        offsets = loss.target - middle
        distances = offsets.abs()[(offsets != 0) & (loss.weight > 0)]
        typical = float(distances.median()) if len(distances) else 0.0
        reach = offsets.new_full(offsets.shape, FAR * (typical + loss.tube))
        while len(far := (offsets.abs() > reach).nonzero().squeeze(1)) and max_steps > 0:
            target = loss.target.index_copy(0, far, middle + (offsets.sign() * reach)[far])
            drawn = replace(model, loss=replace(loss, target=target), far=far)
            for found in solve(drawn, warm, tol / 2, max_steps):
                yield found.after(earlier) if earlier else found
            warm, max_steps = (found.coef, found.multipliers), max_steps - found.steps
            earlier = found.after(earlier) if earlier else found
            clearance = (target - model.scores(found.coef)) * offsets.sign() - loss.tube
            if not (neared := (clearance < reach / 2) & (offsets.abs() > reach)).any():
                break
            reach = reach.where(~neared, FAR * reach)
    # What is reported is proved on the targets as they are. After a fit above, that takes no step.
    for found in solve(model, warm, tol, max(max_steps, 1)):
        yield (
            replace(found, gap=max(found.gap, earlier.gap if len(far) else 0.0)).after(earlier)
            if earlier
            else found
        )
