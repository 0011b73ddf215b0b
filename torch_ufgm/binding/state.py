"""A live session as plain values and a few vectors, and back.

There are always the same seven vectors and the same rows, whose meaning depends on who leads:

| vector   | the cuts              | the quasi-Newton search | stochastic steps             |
|----------|-----------------------|-------------------------|------------------------------|
| y        | y                     | y                       | y                            |
| gradient | the subgradient at y  | the same                | the sum of squared gradients |
| origin   | the epoch's origin    | the search's iterate    | x₀                           |
| v        | v                     | the gradient there      | v                            |
| model    | the mean cut's slope  | the diagonal            | the mean gradient            |
| witness  | where F is rechecked  | the same                | the same, while it is        |
| anchor   | x₀                    | x₀                      |                              |

The rows hold the cuts, then from the end the guard's mean slope and the search's pairs.

Multipliers have shapes of their own and belong to one rank, so they are saved apart.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..arrays import on_device
from ..method.cuts.memory import Memory
from ..method.descent import Descent
from ..method.multipliers import Reading, Term
from ..method.run import Run
from ..method.solver import Solver
from ..method.step import Cut, Epoch, Point
from ..method.stochastic import Stochastic
from . import fields
from .fields import named, put, taken

Saved = dict[str, Any]
Vectors = dict[str, Tensor | None]
Own = dict[str, Any]
Fetch = Callable[[str], Tensor]


def _save_point(point: Point) -> Saved:
    return taken(point, fields.POINT) | {
        "cut": taken(point.cut, fields.CUT),
        "named": taken(point.named, fields.NAMED),
    }


def _cut(saved: Saved, slope: Tensor) -> Cut:
    return Cut(slope=slope, **named(saved, fields.CUT))


def _point(saved: Saved, x: Tensor, slope: Tensor, duals: Tensor | None) -> Point:
    reading = Reading(**named(saved.get("named", {}), fields.NAMED))
    return Point(
        x, cut=_cut(saved["cut"], slope), named=reading, duals=duals, **named(saved, fields.POINT)
    )


def _parts(run: Run) -> list[tuple[str, Any, fields.Table]]:
    descent = run.descent
    return [
        ("ending", run.ending, fields.ENDING),
        ("epochs", run.epochs, fields.EPOCHS),
        ("descent", descent, fields.DESCENT),
        ("restarts", run.epochs.restarts, fields.RESTARTS),
        ("evidence", run.descent.evaluator, fields.EVIDENCE),
        ("accuracy", run.descent.assumptions, fields.ACCURACY),
        ("proof", run.proof, fields.PROOF),
        ("progress", run.ending.progress, fields.PROGRESS),
        ("pricing", run.pricing, fields.PRICING),
        ("multipliers", run.descent.evaluator.multipliers, fields.MULTIPLIERS),
        *([("smoother", descent.smoother, fields.SMOOTHER)] if descent.smoother else []),
        *([("guard", descent.guard, fields.GUARD)] if descent.guard else []),
        *([("search", descent.search, fields.SEARCH)] if descent.search else []),
    ]


def own_tensors(run: Run) -> Own:
    """The multipliers, under keys that are part of the format. Empty if there are none."""
    multipliers, memory, search = (
        run.descent.evaluator.multipliers,
        run.descent.evaluator.memory,
        run.descent.search,
    )
    if not (multipliers.terms or multipliers.prices):
        return {}
    return {
        "centers": [term.center for term in multipliers.terms],
        "spreads": [term.spread for term in multipliers.terms],
        "sizes": dict(multipliers.sizes),
        "prices": dict(multipliers.prices),
        "duals before the retry": run.ending.duals_before_retry,
        "duals at y": run.y.duals,
        "duals of the search": search.point.duals if search and search.point else None,
        "duals of the cuts": list(memory.duals) if memory else [],
    }


def save_run(run: Run) -> tuple[Saved, Vectors]:
    y, epoch, memory = run.y, run.epochs.current, run.descent.evaluator.memory
    saved = {key: taken(part, table) for key, part, table in _parts(run)}
    saved["y"] = _save_point(y)
    saved["epoch"] = taken(epoch, fields.EPOCH) | {"model": taken(epoch.model, fields.CUT)}
    saved["epoch"]["v_is_y"] = epoch.v is y.x  # the memory knows points by their identity
    vectors: Vectors = {
        "y": y.x,
        "gradient": y.cut.slope,
        "witness": run.descent.assumptions.witness,
    }
    if (search := run.descent.leading_search) and search.point:
        m = len(search.pairs)
        inverse = search.pairs.inverse[-m:, -m:].tolist() if m else []
        saved["search"] |= {
            "point": _save_point(search.point),
            "pairs": search.pairs.added,
            "inverse": inverse,
        }
        vectors |= {"origin": search.point.x, "v": search.point.cut.slope, "model": search.diagonal}
    else:
        vectors |= {"origin": epoch.origin, "v": epoch.v, "model": epoch.model.slope}
    if memory:
        if memory.torn:
            memory.clear()
        k = memory.count
        saved["memory"] = taken(memory, fields.MEMORY) | {"gram": memory.gram[:, :k, :k].tolist()}
        saved["memory"] |= {
            key: row[:k].tolist() for key, row in taken(memory, fields.PER_CUT).items()
        }
    return saved, vectors


def load_run(
    solver: Solver, saved: Saved, own: Own, fetch: Fetch, fill: Callable[[Tensor], None]
) -> None:
    y = _point(saved["y"], fetch("y"), fetch("gradient"), own.get("duals at y"))
    solver.assumptions.begin(y)
    solver.assumptions.witness = fetch("witness")
    descent = Descent(solver.context, y, saved["epochs"]["scale"])
    origin, v, model = map(fetch, ("origin", "v", "model"))
    numbers = named(saved["epoch"], fields.EPOCH)
    descent.epochs.current = Epoch.at(y, numbers["eps"], numbers["L"])
    if (search := descent.search) and "point" in (searched := saved.get("search", {})):
        search.point, search.diagonal = (
            _point(searched["point"], origin, v, own.get("duals of the search")),
            model,
        )
        search.pairs.added = searched["pairs"]
        if m := len(search.pairs):
            search.pairs.inverse[-m:, -m:] = on_device(searched["inverse"], y.x)
    elif numbers["A"]:
        v = y.x if saved["epoch"].get("v_is_y") else v
        descent.epochs.current = Epoch(
            origin, y, v, _cut(saved["epoch"]["model"], model), **numbers
        )
    run = Run(descent)
    for key, part, table in _parts(run):
        put(part, saved.get(key, {}), table)
    if (memory := run.descent.evaluator.memory) and "memory" in saved:
        fill(memory.rows)
        _load_memory(memory, saved["memory"])
        memory.duals = own.get("duals of the cuts", memory.duals)
    multipliers = run.descent.evaluator.multipliers
    pairs = zip(own.get("centers", []), own.get("spreads", []), strict=True)
    multipliers.terms = [Term(center, spread, center) for center, spread in pairs]
    multipliers.sizes, multipliers.prices = own.get("sizes", {}), own.get("prices", {})
    run.ending.duals_before_retry = own.get("duals before the retry")
    solver.run = run


def disown(run: Run) -> None:
    """Some rank was given another's multipliers. They start again; the cuts still hold."""
    multipliers, smoother = run.descent.evaluator.multipliers, run.descent.smoother
    multipliers.complete, run.pricing.stale = False, multipliers.promised > 0
    if smoother:
        smoother.stale = True


def _load_memory(memory: Memory, saved: Saved) -> None:
    put(memory, saved, fields.MEMORY)
    k = memory.count
    memory.stale[:k] = True
    for name, values in named(saved, fields.PER_CUT).items():
        getattr(memory, name)[:k] = values
    if k and "gram" in saved:
        memory.gram[:, :k, :k] = saved["gram"]
    memory.confine(memory.limit)


def save_sampler(sampler: Stochastic) -> tuple[Saved, Vectors]:
    saved = taken(sampler, fields.SAMPLER) | {"watching": sampler.watched is not None}
    saved |= {key: float(getattr(sampler, name)) for key, name in fields.SAMPLER_NUMBERS.items()}
    vectors: Vectors = {"y": sampler.y, "gradient": sampler.squares, "origin": sampler.origin}
    return saved, vectors | {"v": sampler.v, "model": sampler.mean, "witness": sampler.watched}


def load_sampler(solver: Solver, saved: Saved, fetch: Fetch) -> None:
    sampler = Stochastic(solver.context, fetch("origin"))
    sampler.y, sampler.squares, sampler.v = map(fetch, ("y", "gradient", "v"))
    sampler.mean = None if sampler.mean is None else fetch("model")
    sampler.watched = fetch("witness") if saved["watching"] else None
    put(sampler, saved, fields.SAMPLER)
    for name, value in named(saved, fields.SAMPLER_NUMBERS).items():
        on_host = isinstance(getattr(sampler, name), float)
        setattr(sampler, name, value if on_host else sampler.y.new_full((), value))
    solver.sampler = sampler
