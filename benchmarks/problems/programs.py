"""Public QPs and LPs, and the error of a solution.

Each ``programs/NAME.npz`` states: minimise xᵀPx/2 + qᵀx + r with l ≤ Ax ≤ u and lb ≤ x ≤ ub.
The error is the larger of |f − optimum| / max(1, |optimum|) and each miss over 1 + |its bound|.
"""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from common.files import data_file

ACCURACY = 1e-6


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
