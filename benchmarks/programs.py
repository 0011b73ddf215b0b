"""Public QPs and LPs, beside SCS and Clarabel. Arguments are names; TORCH_UFGM_DATA is needed.

Each ``programs/NAME.npz`` states: minimise xᵀPx/2 + qᵀx + r with l ≤ Ax ≤ u and lb ≤ x ≤ ub.
The error is the larger of |f − optimum| / max(1, |optimum|) and each miss over 1 + |its bound|.
"""

import sys
import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from common import data_file, in_parallel, table

from torch_ufgm import UFGM, constraints, prox

ACCURACY = 1e-6
PEERS = {"SCS": {"eps": ACCURACY}, "CLARABEL": {}}


def load(name):
    d = np.load(data_file("programs") / f"{name}.npz")
    p = SimpleNamespace(**{k: d[k] for k in ("q", "l", "u", "lb", "ub")})
    p.r, p.optimum = float(d["r"]), float(d["optimum"])
    for key, rows in ("P", len(p.q)), ("A", len(p.l)):
        parts = d[f"{key}_data"], d[f"{key}_indices"], d[f"{key}_indptr"]
        setattr(p, key, sp.csr_matrix(parts, (rows, len(p.q))))
    return p


def error(p, x):
    value, lower, upper = np.r_[p.A @ x, x], np.r_[p.l, p.lb], np.r_[p.u, p.ub]
    nearest = value.clip(lower, upper)
    off = abs(x @ (p.P @ x) / 2 + p.q @ x + p.r - p.optimum) / max(1, abs(p.optimum))
    return max(off, (abs(value - nearest) / (1 + abs(nearest))).max())


def tensor(M):
    dense = torch.tensor(M.toarray())
    return dense if dense.numel() < 200_000 else dense.to_sparse()


def ours(name):
    """As a user would: bounds as a Box, rows as constraints, from zero."""
    p = load(name)
    P, A, q, low, high = tensor(p.P), tensor(p.A), *map(torch.tensor, (p.q, p.l, p.u))
    kinds = [
        (constraints.equal, low == high, high),
        (constraints.at_most, (low < high) & high.isfinite(), high),
        (constraints.at_least, (low < high) & low.isfinite(), low),
    ]
    kinds = [(require, rows, bound[rows]) for require, rows, bound in kinds if rows.any()]
    box = prox.Box(p.lb, p.ub) if np.isfinite(np.r_[p.lb, p.ub]).any() else None
    x = torch.zeros_like(q, requires_grad=True)
    optimizer, start = UFGM([x], rtol=ACCURACY, projection=box), time.perf_counter()

    def closure():
        loss, values = x @ (P @ x) / 2 + q @ x + p.r, A @ x
        loss = loss + sum(require(values[rows], bound) for require, rows, bound in kinds)
        loss.backward()
        return loss

    status = optimizer.minimize(closure, 3 * len(q) + 1000)
    seconds, off = time.perf_counter() - start, error(p, x.detach().numpy())
    assert status.lower_bound <= p.optimum + 1e-8 * max(1, abs(p.optimum)), (
        f"a false bound on {name}"
    )
    claims = status.outcome == "certified" or status.estimated_gap <= status.target
    assert status.outcome != "infeasible" and not (claims and off > 1e-5), (
        f"a false claim on {name}"
    )
    return off, seconds, f"{status.outcome} at {status.evaluations}"


def peer(name, solver):
    """The solver's own time, without cvxpy's."""
    p = load(name)
    x, rows = cp.Variable(len(p.q)), sp.vstack([p.A, sp.eye(len(p.q))]).tocsr()
    low, high = np.r_[p.l, p.lb], np.r_[p.u, p.ub]
    equal, below, above = (
        low == high,
        (low < high) & np.isfinite(high),
        (low < high) & np.isfinite(low),
    )
    limits = [
        rows[equal] @ x == high[equal],
        rows[below] @ x <= high[below],
        rows[above] @ x >= low[above],
    ]
    objective = cp.quad_form(x, p.P, assume_PSD=True) / 2 + p.q @ x
    problem = cp.Problem(cp.Minimize(objective), [limit for limit in limits if limit.size])
    problem.solve(solver, **PEERS[solver])
    seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
    return np.inf if x.value is None else error(p, x.value), seconds


def main():
    names = sys.argv[1:] or sorted(path.stem for path in data_file("programs").glob("*.npz"))
    runs = {"UFGM": [*in_parallel(ours, [(name,) for name in names]).values()]}
    for solver in PEERS:
        runs[solver] = [*in_parallel(peer, [(name, solver) for name in names]).values()]
    table(
        "each program",
        "program | ends | " + " | ".join(f"{solver}'s error | s" for solver in runs),
        (
            [
                name,
                results[0][2],
                *(cell for r in results for cell in (f"{r[0]:.0e}", f"{r[1]:.2g}")),
            ]
            for name, *results in zip(names, *runs.values(), strict=True)
        ),
    )
    table(
        f"of {len(names)} programs",
        "solver | solved to 1e-6 | total s",
        (
            [solver, sum(r[0] <= ACCURACY for r in results), f"{sum(r[1] for r in results):.3g}"]
            for solver, results in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
