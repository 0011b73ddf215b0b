"""One trial of Nesterov's Universal Fast Gradient Method, which minimises F + Ψ.

F is known through values and subgradients, Ψ is simple, and ξ is a Bregman distance. The symbols
and line numbers are those of Algorithm 1 in Grimmer, "On Optimal Universal First-Order Methods for
Minimizing Heterogeneous Sums". With ⁺ for the index k + 1, an iteration is:

    3.  v = argmin φ
    4.  Double L until the definitions
            L a² = A + a,    A⁺ = A + a,    τ = a / A⁺,
            x  = τ v + (1 − τ) y,
            x̂  = argmin ξ(v, ·) + a [⟨∇F(x), ·⟩ + Ψ],
            y⁺ = τ x̂ + (1 − τ) y
        satisfy F(y⁺) ≤ F(x) + ⟨∇F(x), y⁺ − x⟩ + L ‖y⁺ − x‖² / 2 + ε τ / 2.
    5.  φ⁺ = φ + a [F(x) + ⟨∇F(x), · − x⟩ + Ψ],    L⁺ = L / 2

The tangent ``F(x) + ⟨∇F(x), · − x⟩`` is called a cut. With a memory of cuts, a weighted mean of
them takes the tangent's place, and the test of line 4 is relaxed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple, Protocol

from torch import Tensor

from ...composite import Composite
from ...oracle.evaluator import Answer
from ...oracle.point import Cut, Point


@dataclass(frozen=True)
class Epoch:
    """The method's state since the last restart.

    Its estimate function is ``φ(x) = ξ(origin, x) + A [model(x) + Ψ(x)]``. Every step keeps the
    invariant of Theorem 4.1, ``F(y) + Ψ(y) − eps / 2 ≤ min φ / A``.
    """

    origin: Tensor  # x₀
    y: Point  # the iterate
    v: Tensor  # the minimiser of φ
    model: Cut  # the mean of the steps' cuts, each weighted by its a
    eps: float  # ε, the accuracy that this epoch aims at
    L: float  # the smoothness estimate to try next
    A: float = 0.0  # the sum of the steps' weights a
    travelled: float = 0.0  # ξ(origin, v)
    steps: int = 0  # the accepted trials

    @classmethod
    def at(cls, y: Point, eps: float, L: float) -> Epoch:
        """Return a new epoch with x₀ = y, as in line 1."""
        return cls(origin=y.x, y=y, v=y.x, model=y.cut, eps=eps, L=L)

    def offered(self, y: Point) -> Epoch:
        """Return the epoch with this y if it is no worse, which keeps the invariant."""
        if y is self.y or y.objective > self.y.objective:
            return self
        if self.A == 0:
            return Epoch.at(y, self.eps, self.L)
        return replace(self, y=y)

    def backtracked(self) -> Epoch:
        """Return the epoch after a rejected trial, which doubles L."""
        return replace(self, L=2 * self.L)


class MirrorStep(NamedTuple):
    """A cut, and the minimiser of ``ξ(v, ·) + a [cut + Ψ]``."""

    cut: Cut
    x_hat: Tensor


class StepOracle(Protocol):
    """What a trial needs to know of the problem."""

    space: Composite  # Ψ and ξ
    remembers: bool  # whether ``mirror_step`` mixes earlier cuts with the one at x

    def evaluate(self, x: Tensor, epoch: Epoch, **scalars: Tensor) -> Answer:
        """Evaluate F at x, and fetch the ``scalars`` from the device in the same wait."""

    def mirror_step(self, x: Point, v: Tensor, a: float, eps: float) -> MirrorStep:
        """Return the step from v, along a cut that at x̂ is at most eps / 4 below the cut at x."""


class _Trial(NamedTuple):
    """What lines 3 to 5 define for one value of L, before F(y⁺) is known."""

    A_next: float
    tau: float
    x: Point
    cut: Cut
    x_hat: Tensor
    y_next: Tensor
    model_next: Cut
    v_next: Tensor


def attempt(problem: StepOracle, epoch: Epoch) -> Epoch:
    """Try the epoch's L. Return the epoch after the step, or the same one with L doubled."""
    y = epoch.y
    v = epoch.v
    L = epoch.L
    A = epoch.A

    a = (1 + math.sqrt(1 + 4 * L * A)) / (2 * L)  # the positive root of L a² = A + a
    A_next = A + a
    tau = a / A_next
    is_first_step = A == 0  # then τ = 1, so x = y and y⁺ = v⁺ = x̂, which saves work
    x = y if is_first_step else problem.evaluate(y.x.lerp(v, tau), epoch).point
    if not x.is_finite:
        return epoch.backtracked()
    step = problem.mirror_step(x, v, a, epoch.eps)
    if is_first_step:
        y_next = step.x_hat
        model_next = step.cut
        v_next = step.x_hat
    else:
        y_next = y.x.lerp(step.x_hat, tau)
        model_next = epoch.model.toward(step.cut, tau)  # φ⁺, of line 5
        v_next = problem.space.mirror(epoch.origin, model_next.slope, A_next)  # the next line 3

    trial = _Trial(A_next, tau, x, step.cut, step.x_hat, y_next, model_next, v_next)
    return _test(problem, epoch, trial)


def _test(problem: StepOracle, epoch: Epoch, trial: _Trial) -> Epoch:
    """Evaluate F(y⁺), apply the test of line 4, and return the epoch that follows."""
    answer = problem.evaluate(trial.y_next, epoch, **_scalars_for_test(problem, epoch, trial))
    y_next = answer.point
    scalars = answer.scalars
    if not y_next.is_finite:
        return epoch.backtracked()
    x = trial.x
    tau = trial.tau
    eps = epoch.eps
    travelled = max(scalars["travelled"], 0.0)  # a divergence can round below zero
    slack = epoch.L / 2 * scalars["squared_move"] + eps * tau / 2 + x.cut.error

    if problem.remembers:
        # The paper's test implies `descends`, which implies the invariant. Testing the invariant
        # itself accepts more steps, but needs the value of Ψ.
        cut_at_x_hat = trial.cut.offset + scalars["slope_dot_x_hat"]
        descends = tau * cut_at_x_hat + (1 - tau) * epoch.y.F + slack >= y_next.F
        y_next = min(y_next, x, epoch.y, key=attrgetter("objective"))
        linear_and_psi = scalars["model_slope_dot_v"] + scalars["psi_at_v"]
        min_phi_over_A = travelled / trial.A_next + trial.model_next.offset + linear_and_psi
        accepted = descends or y_next.objective - eps / 2 <= min_phi_over_A
    else:
        accepted = x.F + scalars["slope_dot_move"] + slack >= y_next.F
    if not accepted:
        return epoch.backtracked()
    return Epoch(
        origin=epoch.origin,
        y=y_next,
        v=trial.v_next,
        model=trial.model_next,
        eps=eps,
        L=epoch.L / 2,
        A=trial.A_next,
        travelled=travelled,
        steps=epoch.steps + 1,
    )


def _scalars_for_test(problem: StepOracle, epoch: Epoch, trial: _Trial) -> dict[str, Tensor]:
    """Return the numbers that the test needs, as tensors, so that the device need not wait."""
    space = problem.space
    move = trial.y_next - trial.x.x
    scalars = {
        "squared_move": space.squared_norm(move),
        "travelled": space.divergence(epoch.origin, trial.v_next),
    }
    if problem.remembers:
        scalars["slope_dot_x_hat"] = trial.cut.slope.dot(trial.x_hat)
        scalars["model_slope_dot_v"] = trial.model_next.slope.dot(trial.v_next)
        scalars["psi_at_v"] = space.value(trial.v_next)
    else:
        scalars["slope_dot_move"] = trial.cut.slope.dot(move)
    return scalars
