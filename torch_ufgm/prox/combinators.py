"""Operators made from other operators."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .arguments import Values, nonnegative, number_or_tensor, positive
from .base import Linearised, Operator, Quadratic, Step
from .custom import Custom
from .jacobian import Jacobian
from .sets import Box


def as_operator(hook: Any) -> Operator:
    """Accept an operator, an object with ``prox`` (callable for its value), or a function."""
    if isinstance(hook, Operator):
        return hook
    if isinstance(hook, type):
        raise TypeError(f"got the class {hook.__name__}, not an operator: call it first")
    if hasattr(hook, "prox"):
        return Custom(hook.prox, hook if callable(hook) else None)
    if callable(hook):
        return Custom(hook)
    raise TypeError(f"prox must be an operator or a function (z, step), got {hook!r}")


class _Wrapper(Operator):
    """Behaves as ``op`` in whatever a subclass leaves alone."""

    op: Operator

    def __init__(self, op: Operator, **fields: Any) -> None:
        op = as_operator(op)
        self._set(**{"op": op, "_is_set": op._is_set, "_separable": op._separable, **fields})

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x)

    def _nearest(self, z: Tensor) -> Tensor:
        return self.op._nearest(z)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return self.op._free(like)

    def _outgrows_slopes(self) -> bool:
        return self.op._outgrows_slopes()

    def _inward(self, like: Tensor) -> Tensor | None:
        return self.op._inward(like)


class Scale(_Wrapper):
    """``factor * op(x)``."""

    factor: float

    def __init__(self, op: Operator, factor: float) -> None:
        super().__init__(op, factor=positive("factor", factor))

    def _value(self, x: Tensor) -> Tensor:
        return self.factor * self.op._value(x)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z, step * self.factor)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z, step * self.factor, x)

    def _linearised(self, step: Step) -> Linearised:
        return self.op._linearised(step * self.factor)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.op._argmin(slope / self.factor)

    def _curvature(self) -> float | None:
        lam = self.op._curvature()
        return lam and lam * self.factor

    def _quadratic(self) -> Quadratic | None:
        form = self.op._quadratic()
        return form and (self.factor * form[0], self.factor * form[1])


class Shift(_Wrapper):
    """``op(x − center)``."""

    center: float | Tensor

    def __init__(self, op: Operator, center: Values) -> None:
        super().__init__(op, center=number_or_tensor("center", center))

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x - self.center)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.center + self.op._prox(z - self.center, step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        z = z - self.center  # x − center would round away the zeros and ties of op's output
        return self.op._jacobian(z, step, self.op._prox(z, step))

    def _nearest(self, z: Tensor) -> Tensor:
        return self.center + self.op._nearest(z - self.center)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.center + self.op._argmin(slope)

    def _quadratic(self) -> Quadratic | None:
        form = self.op._quadratic()
        return form and (form[0], form[1] + form[0] * self.center)


class AddRidge(_Wrapper):
    """``op(x) + (lam / 2) ‖x‖²``."""

    lam: float

    def __init__(self, op: Operator, lam: float) -> None:
        super().__init__(op, lam=nonnegative("lam", lam), _is_set=False)

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) + self.lam / 2 * x.square().sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        damping = 1 + step * self.lam
        return self.op._prox(z / damping, step / damping)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        damping = 1 + step * self.lam
        return self.op._jacobian(z / damping, step / damping, x).scaled(1 / damping)

    def _argmin(self, slope: Tensor) -> Tensor:
        if not self.lam:
            return self.op._argmin(slope)
        return self.op._prox(-slope / self.lam, 1 / self.lam)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return False if self.lam else self.op._free(like)

    def _outgrows_slopes(self) -> bool:
        return self.lam > 0 or self.op._outgrows_slopes()

    def _quadratic(self) -> Quadratic | None:
        form = self.op._quadratic()
        return form and (form[0] + self.lam, form[1])


class Ridged(_Wrapper):
    """``op(x) + Σ lam (x − center)² / 2``. With a ``lam`` for each entry, ``op`` is separable."""

    lam: float | Tensor
    center: float | Tensor

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) + (self.lam * (x - self.center).square()).sum() / 2

    def _inner(self, z: Tensor, step: Step) -> tuple[Tensor, Step]:
        damping = 1 + step * self.lam
        return (z + step * self.lam * self.center) / damping, step / damping

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(*self._inner(z, step))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(*self._inner(z, step), x).scaled(1 / (1 + step * self.lam))

    def _argmin(self, slope: Tensor) -> Tensor:
        if not isinstance(self.lam, Tensor):
            return self.op._prox(self.center - slope / self.lam, 1 / self.lam)
        lam = self.lam.masked_fill(self.lam == 0, 1.0)
        ridged = self.op._prox(self.center - slope / lam, 1 / lam)
        return ridged.where(self.lam > 0, self.op._argmin(slope))

    def _free(self, like: Tensor) -> bool | Tensor | None:
        if not isinstance(self.lam, Tensor):
            return False
        free = self.op._free(like)
        return None if free is None else (self.lam == 0) & free

    def _outgrows_slopes(self) -> bool:
        return bool(torch.as_tensor(self.lam > 0).all()) or self.op._outgrows_slopes()

    def _quadratic(self) -> Quadratic | None:
        form = self.op._quadratic()
        return form and (form[0] + self.lam, form[1] + self.lam * self.center)


class Joint(_Wrapper):
    """``op`` on all of a group's tensors at once, flattened and joined in order."""

    def __init__(self, op: Operator) -> None:
        super().__init__(op)

    def _check(self, shape: torch.Size) -> None:
        self.op._check(torch.Size([shape.numel()]))

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x.reshape(-1))

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z.reshape(-1), step).reshape(z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z.reshape(-1), step, x.reshape(-1))

    def _nearest(self, z: Tensor) -> Tensor:
        return self.op._nearest(z.reshape(-1)).reshape(z.shape)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.op._argmin(slope.reshape(-1)).reshape(slope.shape)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return self.op._free(like.reshape(-1))

    def _inward(self, like: Tensor) -> Tensor | None:
        return self.op._inward(like.reshape(-1))


class _Boxed(_Wrapper):
    """A separable ``op`` on a box: in one dimension, clipping a minimiser is exact."""

    box: Box

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.box._nearest(self.op._prox(z, step))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        unclipped = self.op._prox(z, step)
        return self.op._jacobian(z, step, unclipped).scaled(x == unclipped)

    def _nearest(self, z: Tensor) -> Tensor:
        return self.box._nearest(self.op._nearest(z))

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.box._nearest(self.op._argmin(slope))

    def _free(self, like: Tensor) -> bool | Tensor | None:
        free = self.op._free(like)
        return None if free is None else free & self.box._free(like)

    def _outgrows_slopes(self) -> bool:
        bounded = not torch.as_tensor(self.box.upper - self.box.lower == math.inf).any()
        ridged = self.op._outgrows_slopes() and self.box._outgrows_slopes()
        return bounded or ridged

    def _inward(self, like: Tensor) -> Tensor:
        return self.box._inward(like)


class Tilted(_Wrapper):
    """``op(x) − ⟨tilt, x⟩``."""

    tilt: Tensor

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z + step * self.tilt, step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z + step * self.tilt, step, x)

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) - (self.tilt * x).sum()


def restricted(op: Operator, domain: Operator) -> Operator:
    """``op`` plus the indicator of ``domain``, where the prox of that sum is known."""
    if (lam := op._curvature()) is not None:
        return AddRidge(domain, lam)
    if isinstance(op, Box) and isinstance(domain, Box):
        Box(op.lower, domain.upper), Box(domain.lower, op.upper)  # raise if they do not meet
    if op._separable and isinstance(domain, Box):
        return _Boxed(op, box=domain)
    raise ValueError(
        f"the prox of {op} on the set {domain} is not one followed by the other. A group may "
        "have both keys for a plain Ridge on any set, or a separable penalty on a Box. "
        "Otherwise write the penalty in the closure, or give the prox of the sum."
    )
