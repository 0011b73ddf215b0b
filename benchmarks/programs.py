"""Public QPs and LPs, beside SCS and Clarabel. Arguments are names; TORCH_UFGM_DATA is needed."""

import sys
import time

import numpy as np
import torch

from torch_ufgm import UFGM, constraints, prox

from common.files import data_file
from common.running import in_parallel, table
from peers.conic import PEERS, peer
from problems.programs import ACCURACY, error, load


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
