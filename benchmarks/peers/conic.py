"""SCS and Clarabel on the programs of ``problems/programs.py``, through cvxpy."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from problems.programs import ACCURACY, error, load

PEERS = {"SCS": {"eps": ACCURACY}, "CLARABEL": {}}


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
