"""The step of the Universal Fast Gradient Method: lines 3 to 5 of the paper's Algorithm 1.

The problem is to minimise F + Ψ, with F known through values and subgradients, and Ψ simple.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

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
    eps: float  # the accuracy that this epoch aims at
    L: float  # the smoothness estimate to try next
    A: float = 0.0  # the sum of the steps' weights
    travelled: float = 0.0  # ξ(origin, v)
    steps: int = 0

    @classmethod
    def at(cls, y: Point, eps: float, L: float) -> Epoch:
        return cls(origin=y.x, y=y, v=y.x, model=y.cut, eps=eps, L=L)

    def offered(self, y: Point) -> Epoch:
        """With a point from elsewhere. The invariant holds for any y that is no worse."""
        if y.objective > self.y.objective or y is self.y:
            return self
        return replace(self, y=y) if self.A else Epoch.at(y, self.eps, self.L)

    def backtracked(self) -> Epoch:
        return replace(self, L=2 * self.L)


class Space(Protocol):
    """Ψ and the Bregman distance ξ. Scalars are tensors, so that a device need not wait."""

    def value(self, x: Tensor) -> Tensor:
        """Ψ(x)."""

    def pairing(self, slope: Tensor, x: Tensor) -> Tensor:
        """⟨slope, x⟩."""

    def mirror(self, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ξ(center, x) + a [⟨slope, x⟩ + Ψ(x)]."""

    def divergence(self, center: Tensor, x: Tensor) -> Tensor:
        """ξ(center, x)."""

    def squared_norm(self, d: Tensor) -> Tensor: ...


class StepOracle(Protocol):
    @property
    def space(self) -> Space: ...

    @property
    def remembers(self) -> bool:
        """Whether ``descend`` mixes earlier cuts with the one at x."""

    def evaluate(
        self, x: Tensor, epoch: Epoch, **scalars: Tensor
    ) -> tuple[Point, dict[str, float]]:
        """Call the oracle; fetch ``scalars`` from the device along with its answer."""

    def descend(self, x: Point, v: Tensor, a: float, eps: float) -> tuple[Cut, Tensor]:
        """A cut, and its mirror step x̂ from v; at x̂ the cut is at least x's own, less eps / 4."""


def attempt(problem: StepOracle, epoch: Epoch) -> Epoch:
    """One trial of the line search: a step with L halved after it, or no step and L doubled."""
    space, y, v, L, eps = problem.space, epoch.y, epoch.v, epoch.L, epoch.eps
    first = epoch.A == 0  # then tau = 1, x is y and the new v is x̂, which saves work

    a = (1 + math.sqrt(1 + 4 * L * epoch.A)) / (2 * L)  # the root of L a² = A + a
    A = epoch.A + a
    tau = a / A
    x = y if first else problem.evaluate(y.x.lerp(v, tau), epoch)[0]
    if math.inf == x.F:
        return epoch.backtracked()
    cut, x_hat = problem.descend(x, v, a, eps)
    y_next = x_hat if first else y.x.lerp(x_hat, tau)
    model = cut if first else epoch.model.toward(cut, tau)
    v_next = x_hat if first else space.mirror(epoch.origin, model.slope, A)

    move = y_next - x.x
    scalars = {
        "squared_move": space.squared_norm(move),
        "travelled": space.divergence(epoch.origin, v_next),
    }
    if problem.remembers:
        scalars["cut_at_x_hat"] = space.pairing(cut.slope, x_hat)
        scalars["model_at_v"] = space.pairing(model.slope, v_next)
        scalars["psi_at_v"] = space.value(v_next)
    else:
        scalars["cut_along_move"] = space.pairing(cut.slope, move)
    trial, read = problem.evaluate(y_next, epoch, **scalars)
    travelled = max(read["travelled"], 0.0)  # a divergence can round below zero
    allowance = L / 2 * read["squared_move"] + eps * tau / 2 + x.cut.error

    if problem.remembers:
        # The paper's test implies `descends`, which implies the invariant. Testing the
        # invariant itself accepts more, but needs Ψ's value.
        descends = (
            tau * (cut.offset + read["cut_at_x_hat"]) + (1 - tau) * y.F + allowance >= trial.F
        )
        finite = math.inf > trial.F
        for other in (x, y):
            trial = other if other.objective < trial.objective else trial
        least_phi_over_A = travelled / A + model.offset + (read["model_at_v"] + read["psi_at_v"])
        invariant = trial.objective - eps / 2 <= least_phi_over_A
        accepted = finite and (descends or invariant)
    else:
        accepted = x.F + read["cut_along_move"] + allowance >= trial.F and math.inf > trial.F
    if not accepted:
        return epoch.backtracked()
    return Epoch(epoch.origin, trial, v_next, model, eps, L / 2, A, travelled, epoch.steps + 1)
