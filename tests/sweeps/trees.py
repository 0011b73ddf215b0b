"""Random nested and constrained problems, in torch and cvxpy at once: is what a run says true?

``python tests/sweeps/trees.py 1000`` runs that many, and prints each fault. The tests run a slice.
"""

import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM, constraints, prox
from torch_ufgm import nonsmooth as ns

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from sweeps.driver import main

BUDGET, TOL = 3000, 1e-6
FAMILIES = ["nested", "capped", "lp", "units", "minnorm", "rows", "redundant", "tight", "float32"]
FAMILIES += ["infeasible", "unbounded"]
# name: (torch, cvxpy, what its argument must be, unless affine)
MAPS = {
    "abs": (ns.abs, cp.abs, "nonneg"),
    "relu": (lambda r: ns.relu(r - 0.5), lambda r: cp.pos(r - 0.5), "convex"),
    "square": (lambda r: r * r / 2, lambda r: cp.square(r) / 2, "nonneg"),
    "exp": (lambda r: (r / 4).exp(), lambda r: cp.exp(r / 4), "convex"),
    "softplus": (lambda r: torch.logaddexp(r, 0 * r), cp.logistic, "convex"),
    "rownorm": (lambda r: ns.norm(r.view(-1, 2), 1), lambda r: cp.norm(pairs(r), 2, 1), "nonneg"),
    "rowmax": (lambda r: ns.max(r.view(-1, 2), 1), lambda r: cp.max(pairs(r), 1), "convex"),
}
FOLDS = {
    "mean": (torch.mean, cp.mean, "convex"),
    "max": (ns.max, cp.max, "convex"),
    "norm": (ns.norm, cp.norm, "nonneg"),
    "logsumexp": (lambda r: r.logsumexp(0), cp.log_sum_exp, "convex"),
}
RULES = {"<=": constraints.at_most, ">=": constraints.at_least, "==": constraints.equal}


def like(array, z):
    return torch.as_tensor(array, dtype=z.dtype)


def pairs(r):
    return cp.reshape(r, (r.size // 2, 2), order="C")


class Problem:
    """The torch side has parameters ``unit * z``, and constraints multiplied by ``scale``."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.family = family = FAMILIES[seed % len(FAMILIES)]
        self.n = n = (
            self.pick(5, 20, 60, 200) if family in ("nested", "capped") else self.pick(5, 20, 60)
        )
        self.z, self.inner, self.limits = cp.Variable(n), rng.normal(size=n), []
        self.dtype = torch.float32 if family == "float32" else torch.float64
        self.unit = 10.0 ** rng.integers(-2, 7) if family in ("units", "minnorm") else 1.0
        linear = family in ("lp", "unbounded") or (
            family not in ("nested", "minnorm") and rng.random() < 0.2
        )
        self.hook = "none" if linear else self.pick("ridge", "ridge", "box", "l1", "none")
        if linear:
            self.terms = [self.affine(1, "linear")]
        elif family == "minnorm":
            self.terms = [(lambda z: z.square().mean(), cp.sum_squares(self.z) / n, "length")]
        elif family in ("nested", "capped"):
            self.terms = [self.tree() for _ in range(self.pick(1, 2))]
        else:
            f, e, _ = self.affine(2 * n)
            self.terms = [
                (lambda z, f=f: f(z).square().mean(), cp.sum_squares(e) / (2 * n), "squares")
            ]
        if family != "unbounded" and (
            linear or (self.hook in ("none", "l1") and family == "capped")
        ):
            self.limit((lambda z: z, self.z, "z"), ">=", room=1.0)
            self.limit((torch.sum, cp.sum(self.z), "sum"), "<=", room=1.0)
        if family in ("capped", "infeasible") or (family == "float32" and rng.random() < 0.5):
            (f, e, name), concave = self.tree(), rng.random() < 0.3
            self.limit(
                *(
                    ((lambda z, f=f: -f(z), -e, "-" + name), ">=")
                    if concave
                    else ((f, e, name), "<=")
                )
            )
        if family in ("lp", "units", "minnorm", "rows", "float32"):
            m = self.pick(2, n // 2, 2 * n)
            scale = 10 ** rng.uniform(-3, 3, self.pick(1, m)) if family == "rows" else self.unit
            self.limit(self.affine(m), "<=", scale=scale)
        if family in ("lp", "units", "rows", "float32", "unbounded") and rng.random() < 0.6:
            scale = 10 ** rng.uniform(-3, 3, self.pick(1, 2)) if family == "rows" else self.unit
            self.limit(self.affine(2), "==", scale=scale)
        if family == "unbounded":
            self.limit(self.affine(2), "<=")
        if family == "redundant":
            A = rng.integers(-2, 3, (n, n // 2)) @ rng.integers(-2, 3, (n // 2, n)) / 16
            self.limit(self.affine(n, "low rank", A), "==")
        if family in ("tight", "infeasible"):  # no strictly feasible point, or none at all
            row, miss = self.affine(2), self.pick(1, 1e-2, 1e-4) * (family == "infeasible")
            self.limit(row, "<=", room=0.0)
            f, e, c = *row[:2], row[1].value + miss
            other = self.pick(
                (lambda z: like(c, z) - f(z), c - e, f"opposite+{miss}"),
                (lambda z: ns.norm(f(z) - like(c, z)), cp.norm(e - c), f"norm+{miss}"),
                (lambda z: ns.relu(like(c, z) - f(z)).sum(), cp.sum(cp.pos(c - e)), f"relu+{miss}"),
            )
            self.limits.append((*other, "<=", 0.0, 1.0))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def affine(self, m, name="affine", A=None):
        A = self.rng.normal(size=(m, self.n)) / self.n**0.5 if A is None else A
        A, b = (a.astype(np.float32).astype(float) for a in (A, self.rng.normal(size=m)))
        return lambda z: like(A, z) @ z + like(b, z), A @ self.z + b, f"{name}{m}"

    def tree(self):
        """A scalar convex expression: maps of an affine vector, weights, and a fold."""
        f, e, name = self.affine(8 * self.pick(self.n // 4, self.n // 2, 40))
        for table in [MAPS] * self.pick(1, 2, 2, 3) + [None, FOLDS]:
            if table is None:
                w = self.rng.uniform(0.5, 2, e.size) * (self.rng.random(e.size) > self.pick(0, 0.3))
                f, e = (lambda z, f=f, w=w: like(w, z) * f(z)), cp.multiply(w, e)
                continue
            fits = [
                k for k, v in table.items() if v[2] == "convex" or e.is_affine() or e.is_nonneg()
            ]
            key = self.pick(*[k for k in fits if k not in ("exp", "square") or k not in name])
            f, e, name = (
                (lambda z, f=f, g=table[key][0]: g(f(z))),
                table[key][1](e),
                f"{key}({name})",
            )
        return f, e, name

    def limit(self, node, rule, room=0.1, scale=1.0):
        self.z.value = self.inner  # feasible, with this much room
        bound = node[1].value + {"<=": room, ">=": -room, "==": 0}[rule]
        self.limits.append((*node, rule, bound, scale))

    def reference(self):
        z, rules = self.z, {"<=": "__le__", ">=": "__ge__", "==": "__eq__"}
        limits = [getattr(e, rules[rule])(bound) for _, e, _, rule, bound, _ in self.limits]
        psi = {"ridge": 0.05 * cp.sum_squares(z), "l1": 0.01 * cp.norm1(z)}.get(self.hook, 0)
        box = [cp.abs(z) <= 5] * (self.hook == "box")
        problem = cp.Problem(
            cp.Minimize(sum(cp.sum(e) for _, e, _ in self.terms) + psi), limits + box
        )
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        return problem, [limit.dual_value for limit in limits]

    def run(self, budget=BUDGET, **options):
        x, u = torch.zeros(self.n, dtype=self.dtype, requires_grad=True), self.unit
        hook = {
            "ridge": prox.Ridge(0.1 / u**2),
            "l1": prox.L1(0.01 / u),
            "box": prox.Box(-5 * u, 5 * u),
        }
        optimizer = UFGM(
            [x], 1e-4 if self.dtype == torch.float32 else TOL, prox=hook.get(self.hook), **options
        )

        def closure():
            z = x / u
            loss = sum(f(z).sum() for f, _, _ in self.terms)
            for f, _, _, rule, bound, scale in self.limits:
                loss = loss + RULES[rule](like(scale, z) * f(z), like(scale * bound, z))
            loss.backward()
            return loss

        status = optimizer.minimize(closure, budget)
        self.z.value = x.detach().double().numpy() / u
        return status, optimizer.multipliers

    def __str__(self):
        limits = [f"{name}{rule}" for _, _, name, rule, _, _ in self.limits]
        names = [name for _, _, name in self.terms]
        return f"{self.family} n={self.n} {self.hook} unit={self.unit:g} {names} {limits}"


def judge(p, **options):
    """The outcome, the faults, and a line of figures."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            # A miss of 1e-4 is built in, and is too small for the reference to be sure of.
            known = SimpleNamespace(status="infeasible", value=np.inf), None
            problem, duals = known if p.family == "infeasible" else p.reference()
        except cp.SolverError:
            return "no reference", [], ""
        if "inaccurate" in problem.status or (best := problem.value) is None:
            return "no reference", [], ""
        caught.clear()
        try:
            s, ours = p.run(**options)
        except RuntimeError as error:
            return "raised", ["false error"] * (best > -np.inf), str(error)[:60]
    said = " | ".join(str(w.message)[:36] for w in caught)
    line = f"{s} [{said}]"
    if not np.isfinite(best):
        return str(s.outcome), [f"missed {problem.status}"] * (s.outcome != problem.status), line
    error, slack = (
        problem.objective.value - best,
        (1e-7 + 4 * torch.finfo(p.dtype).eps) * (1 + abs(best)),
    )
    bad, off = abs(error) > 100 * s.target or s.violation > 100 * TOL, 0.0
    if p.family in ("lp", "units", "rows") and not bad:  # the duals are unique there
        want = np.concatenate([np.ravel(d) for d in duals])
        got = np.concatenate(
            [np.ravel(m.numpy() * c[5]) for m, c in zip(ours, p.limits, strict=True)]
        )
        off = np.abs(got - want).max() / max(np.abs(want).max(), 1e-2)
    found = {
        "false bound": s.lower_bound > best + slack or error > s.gap + slack,
        "false infeasible": s.outcome == "infeasible",
        "certified far below": s.outcome == "certified" and error < -10 * s.target - slack,
        "false 'probably met'": bad and "probably met" in str(s),
        "false warning": any(
            w in said for w in ("contradict", "gradients", "has changed", "line search")
        ),
        "wrong multipliers": off > 0.1,
        "bad answer": bad,
        "slight miss": not bad and s.violation > TOL,
    }
    return (
        str(s.outcome),
        [k for k, v in found.items() if v],
        f"error={error:.1e} duals={off:.0e} {line}",
    )


def untruths(seed):
    """The outcome, by the kind of problem, and the faults."""
    outcome, faults, line = judge(p := Problem(seed))
    kind = p.family if p.family in ("infeasible", "unbounded") else "feasible"
    return f"{kind}: {outcome}", [f"{fault} with seed {seed}: {p} {line}" for fault in faults]


if __name__ == "__main__":
    main(untruths)
