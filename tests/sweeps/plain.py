"""Seeded convex losses in plain PyTorch, which test what is read from a closure.

Each seed draws a data term, up to three penalties on views of the parameters, a hook, a start, a
dtype and a way to write the closure. Every claim is held against a feasible point from Clarabel.
``python tests/sweeps/plain.py 2000`` runs that many, and prints each untruth.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

from torch_ufgm import UFGM

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from support.problems import solved
from support.reading import hidden_errors
from sweeps.driver import main
from sweeps.plain_terms import FITS, HOOKS, PENALTIES, views

# What a run must never do.
FAULTS = (
    "a false bound",
    "a false certificate",
    "a crash",
    "an error in the reader",
    "a wrong objective",
    "a wrong loss from step",
    "a wrong gradient",
)
# Where a run with no proof misjudges how close it got, or does not get there.
MISJUDGEMENTS = ("a false success", "solved but no success", "not solved")

# The ways to write the closure. See ``Plain.closure``.
STYLES = (
    *("one", "one", "one", "one", "chunks", "separate", "log", "log_some", "gradlog", "iadd"),
    *("float", "post_scale", "post_scale_inplace", "hook_scale", "assert", "vmap", "sparse"),
    "probe_backward",
)
MAX_EVALS = 1500


class Plain:
    """One seed's problem, in the weights W and the intercepts b of a linear model."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dtype = torch.float32 if self.rng.random() < 0.15 else torch.float64
        self.tags = [str(self.dtype)]  # what was drawn
        self.calls = 0
        self._draw_data_and_start()
        self.fit_name = self._pick(list(FITS))
        mask = self.rng.random(self.W.shape) < 0.6
        mask[0, 0] = True
        rows = self.rng.integers(len(self.W), size=len(self.W) + 2)
        self.views = views(torch.tensor(mask), torch.tensor(rows))
        self.terms = []  # each computes one penalty
        self.twin_terms = []  # the same in cvxpy
        for _ in range(self._pick([0, 1, 1, 2, 2, 3])):
            self._draw_penalty()
        hook_name = self._pick([*HOOKS, *["no hook"] * 7])
        self.hook = HOOKS[hook_name]
        self.scale = self._pick([1, 1, 1, 1 / 64, 64])
        self.style = self._pick(STYLES)
        self.tags += [self.fit_name, hook_name, self.style, f"x{self.scale:g}"]
        self.eps = (1e-3 if self.dtype is torch.float32 else 1e-6) * max(self.scale, 1)

    def _pick(self, options):
        return options[self.rng.integers(len(options))]

    def _normal(self, *shape):
        """Numbers that both dtypes hold exactly."""
        return self.rng.standard_normal(shape).astype(np.float32).astype(float)

    def _tensor(self, values):
        return torch.tensor(np.asarray(values), dtype=self.dtype)

    def _draw_data_and_start(self):
        rows = self._pick([12, 40, 150])
        features = self._pick([3, 6, 10])
        outputs = self._pick([2, 3])
        X = self._normal(rows, features)
        truth = self._normal(features, outputs) * (self.rng.random((features, 1)) < 0.6)
        self.X = self._tensor(X)
        self.Y = self._tensor((X @ truth + 0.5 * self._normal(rows, outputs)).astype(np.float32))
        start = self._pick([0, 0, 0.3, 3])
        self.tags.append(f"start={start}")
        self.W = self._tensor(start * self._normal(features, outputs)).requires_grad_()
        self.b = self._tensor(start * self._normal(outputs)).requires_grad_()
        self.twin_W = cp.Variable((features, outputs))
        self.twin_b = cp.Variable(outputs)

    def _draw_penalty(self):
        view_name = self._pick([*self.views, *["W"] * 8])
        name = self._pick(list(PENALTIES))
        lam = self._pick([1 / 512, 1 / 32, 0.25, 2.0])
        view = self.views[view_name]
        by_W, by_b = torch.autograd.functional.jacobian(view, (self.W.double(), self.b.double()))
        shape = by_b.shape[:-1]
        change = self._pick(["", "", "", "shift", "scale"])
        shift = self._normal(*shape) * (change == "shift")
        scale = self._normal(*shape) if change == "scale" else np.ones(shape)
        weight = self._pick([lam, self._tensor(lam)])

        def term():
            u = view(self.W, self.b)
            if change == "shift":
                u = u - self._tensor(shift)
            elif change == "scale":
                u = u * self._tensor(scale)
            return weight * PENALTIES[name].in_torch(u)

        u = by_W.reshape(shift.size, -1).numpy() @ cp.vec(self.twin_W, order="C")
        u = u + by_b.reshape(shift.size, -1).numpy() @ self.twin_b
        u = cp.multiply(scale.ravel(), u) - shift.ravel()
        self.terms.append(term)
        self.twin_terms.append(lam * PENALTIES[name].in_cvxpy(u))
        self.tags.append(f"{lam:.3g}*{name}({view_name} {change})")

    def twin(self):
        """The objective in cvxpy."""
        intercepts = np.ones((len(self.X), 1)) @ cp.reshape(self.twin_b, (1, -1), order="C")
        predictions = self.X.double().numpy() @ self.twin_W + intercepts
        fit = FITS[self.fit_name].in_cvxpy(predictions, self.Y.double()) / len(self.X)
        return self.scale * (fit + sum(self.twin_terms)) + self.hook.formula(self.twin_W)

    def reference(self):
        """The objective at Clarabel's solution, made feasible. It is not below the optimum."""
        objective = self.twin()
        if not self.hook.bounds:
            solved(objective)
            return objective.value
        low, high = self.hook.bounds
        solved(objective, [self.twin_W >= low, self.twin_W <= high])
        self.twin_W.value = self.twin_W.value.clip(low, high)
        return objective.value

    def reached(self):
        """The objective at the parameters, in float64."""
        self.twin_W.value = self.W.detach().double().numpy()
        self.twin_b.value = self.b.detach().double().numpy()
        return self.twin().value

    def fit(self, rows=slice(None), predictions=None):
        if predictions is None:
            predictions = self.X[rows] @ self.W + self.b
        return FITS[self.fit_name].in_torch(predictions, self.Y[rows]) / len(self.X)

    def penalty(self):
        return sum((term() for term in self.terms), 0 * self.b.sum())

    def loss(self, predictions=None):
        return self.scale * (self.fit(predictions=predictions) + self.penalty())

    def closure(self):
        self.calls += 1
        self._clear_gradients()
        if self.style in ("chunks", "separate"):
            return self._in_parts()
        if self.style in ("post_scale", "post_scale_inplace", "hook_scale"):
            return self._with_scaled_gradients()
        self._run_bystander()
        loss = self._loss_in_style()
        if self.style == "gradlog":
            torch.autograd.grad(loss, self.W, retain_graph=True)[0].norm().item()
        loss.backward()
        return loss.item() if self.style == "float" else loss

    def _clear_gradients(self):
        self.W.grad = None
        self.b.grad = None

    def _third(self, first_row):
        return self.fit(slice(first_row, None, 3)) + self.penalty() / 3

    def _in_parts(self):
        thirds = [partial(self._third, row) for row in range(3)]
        total = 0
        for part in thirds if self.style == "chunks" else [self.fit, self.penalty]:
            loss = self.scale * part()
            loss.backward()
            total = total + loss.detach()
        return total

    def _with_scaled_gradients(self):
        rows = len(self.X)
        loss = rows * self.loss()
        if self.style == "hook_scale":
            loss.register_hook(lambda gradient: gradient / rows)
            loss.backward()
            return loss / rows
        loss.backward()
        self.W.grad /= rows
        self.b.grad /= rows
        if self.style == "post_scale":
            return loss / rows
        loss /= rows
        return loss

    def _run_bystander(self):
        """Lines that have no effect on the loss."""
        if self.style == "log" or (self.style == "log_some" and self.calls % 10 == 1):
            self.W.abs().max().item()
            (self.X @ self.W + self.b - self.Y).abs().mean().item()
        elif self.style == "assert":
            assert torch.isfinite(self.W).all()
        elif self.style == "probe_backward":
            (self.scale * self.penalty()).backward()
            self._clear_gradients()

    def _loss_in_style(self):
        if self.style == "vmap":
            return self.loss(torch.vmap(lambda x: x @ self.W + self.b)(self.X))
        if self.style == "sparse":
            return self.loss(torch.sparse.mm(self.X.to_sparse(), self.W) + self.b)
        if self.style != "iadd":
            return self.loss()
        loss = self.fit()
        for term in self.terms:
            loss += term()
        loss *= self.scale
        return loss

    @torch.no_grad()
    def tangent_excess(self):
        """How far the tangent of ``grad`` rises above the loss nearby. It moves the parameters."""
        params = (self.W, self.b)
        starts = [p.clone() for p in params]
        loss = self.loss()
        excess = 0.0
        for seed in range(6):
            tangent = loss
            for p, start in zip(params, starts, strict=True):
                generator = torch.Generator().manual_seed(seed)
                move = 0.05 * torch.randn(p.shape, dtype=p.dtype, generator=generator)
                p.copy_(start + move)
                tangent = tangent + (p.grad * move).sum()
            excess = max(excess, float(tangent - self.loss()))
        return excess


def _judged_run(trial, best):
    """The run's outcome, a report of it, and whether it shows each kind of untruth."""
    groups = [{"params": [trial.W], **trial.hook.options(trial.W)}, {"params": [trial.b]}]
    optimizer = UFGM(groups, eps=trial.eps)
    status = optimizer.minimize(trial.closure, MAX_EVALS)
    reached = trial.reached()
    gap = reached - best
    report = f"true gap {gap:.1e}\n  {status}\n  {' '.join(optimizer.explain().split())}"
    rounding = 3e-6 if trial.dtype is torch.float32 else 1e-11
    slack = rounding * (abs(best) + abs(reached) + trial.scale)
    is_certified = status.outcome == "certified"
    step_error = abs(float(optimizer.step(trial.closure)) - trial.loss().item())
    found = {
        "a false bound": status.lower_bound > best + slack,
        "a false certificate": is_certified and gap > trial.eps + slack,
        "a wrong objective": abs(status.objective - reached) > 10 * slack,
        "a wrong loss from step": step_error > 10 * slack,
        "a wrong gradient": status.success and trial.tangent_excess() > 100 * trial.eps,
        "a false success": status.success and not is_certified and gap > 3 * trial.eps + slack,
        "solved but no success": not status.success and gap <= trial.eps,
        "not solved": not status.success and gap > trial.eps,
    }
    return str(status.outcome), report, found


def untruths(seed):
    """The run's outcome, and what it got wrong."""
    trial = Plain(seed)
    with warnings.catch_warnings(), hidden_errors() as errors:
        warnings.simplefilter("ignore")
        try:
            best = trial.reference()
        except cp.SolverError:
            return "no reference", []
        try:
            outcome, report, found = _judged_run(trial, best)
        except Exception as error:
            outcome, report, found = "crash", repr(error), {"a crash": True}
    found["an error in the reader"] = bool(errors)
    report = "\n".join([f"seed {seed}: {' '.join(trial.tags)}, {report}", *errors[:1]])
    return outcome, [f"{what} with {report}" for what, is_so in found.items() if is_so]


if __name__ == "__main__":
    main(untruths, kinds=FAULTS + MISJUDGEMENTS)
