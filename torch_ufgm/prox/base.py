"""The base classes of operators: what each offers to users, and what it tells the optimizer.

An operator is a closed convex function. The optimizer's steps use its prox, and its lower bounds
on the optimal value (certificates) use its minimiser beside a linear function::

    prox(z, step) = argmin_x  step · op(x) + ‖x − z‖² / 2
    argmin(slope) = argmin_x  ⟨slope, x⟩ + op(x)

The members that start with an underscore serve the optimizer, which reaches them through
``block.Block``. They check nothing, and expect an operator that was ``_moved`` to their argument.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..tensors.precision import FullPrecision
from .arguments import check_fit
from .finite_differences import estimate_jacobian
from .jacobian import Jacobian

# ``op(x)`` counts x as inside the domain if its relative distance from it is at most the square
# root of the machine epsilon, and at most this. Only half precision reaches this cap. Raising it
# gives a finite value to points that are further outside.
MAX_DOMAIN_TOLERANCE = 0.02

# A step size. A separable operator also takes a tensor with one step size per entry.
Step = float | Tensor


class Quadratic(NamedTuple):
    """The function ``Σ (curvature · x² / 2 − linear · x)``, up to a constant."""

    curvature: float | Tensor
    linear: float | Tensor


class ProxResult(NamedTuple):
    """The output of a prox, and a function that computes its Jacobian there if that is wanted."""

    x: Tensor
    jacobian: Callable[[], Jacobian]


# A prox whose step size is fixed, as a function of z.
Linearised = Callable[[Tensor], ProxResult]

AnyHook = TypeVar("AnyHook", bound="Hook")


class Hook:
    """An operator or a geometry: a setting of a parameter group.

    It is immutable, because a run's stored values and bounds rely on it staying as it is. A
    subclass therefore stores its attributes with ``_set``.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or hasattr(self, "_sealed"):
            raise AttributeError(
                f"{type(self).__name__} is immutable: put a new one in the parameter group, "
                'as in optimizer.param_groups[0]["prox"] = prox.L1(0.1)'
            )
        super().__setattr__(name, value)

    def _set(self, **fields: Any) -> None:
        """Store attributes during construction, and refuse ordinary assignments from then on."""
        vars(self).update(fields, _sealed=True)

    def __repr__(self) -> str:
        settings = [
            f"{name}={_short_repr(value)}"
            for name, value in vars(self).items()
            if not name.startswith("_")
        ]
        return f"{type(self).__name__}({', '.join(settings)})"

    def _parts(self) -> Iterator[Any]:
        """This hook, the values of its attributes, and those of the hooks nested in it."""
        yield self
        for value in vars(self).values():
            if isinstance(value, Hook):
                yield from value._parts()
            else:
                yield value

    def _check(self, shape: torch.Size) -> None:
        """Raise ``ValueError`` unless the hook applies to tensors of this shape."""
        for name, value in vars(self).items():
            if isinstance(value, Hook):
                value._check(shape)
            else:
                check_fit(f"{type(self).__name__}'s {name}", value, shape)

    def _moved(self: AnyHook, like: Tensor) -> AnyHook:
        """A copy whose tensors have the device and the precision of ``like``."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Hook):
                vars(moved)[name] = value._moved(like)
            elif isinstance(value, Tensor):
                dtype = like.dtype if value.is_floating_point() else value.dtype
                # The cast comes first, because the device may lack float64.
                vars(moved)[name] = value.to(dtype).to(like.device)
        return moved


def _short_repr(value: Any) -> str:
    """``repr(value)``, with a tensor shown by its shape and a function by a placeholder."""
    if isinstance(value, Tensor):
        return f"<{'x'.join(map(str, value.shape))} tensor>"
    if callable(value) and not isinstance(value, Hook):
        return "<function>"
    return repr(value)


class Operator(Hook):
    """A closed convex function: ``op(x)`` is its value and ``op.prox(z, step)`` its prox.

    Operators copy their arguments, are immutable, and work on any device and floating-point dtype.
    Make your own with :class:`Custom`.
    """

    # Whether this is the indicator of a set: 0 inside, and infinite outside.
    _is_set = False
    # Whether this is a sum of functions of one entry each.
    _separable = False

    def __call__(self, x: Tensor) -> Tensor:
        """The operator's value.

        Args:
            x: A floating-point tensor whose shape fits the operator's settings.

        Returns:
            A scalar with the dtype of ``x``. It is ``inf`` if ``x`` is outside the domain by more
            than rounding.

        Raises:
            TypeError: If ``x`` is not floating-point.
            ValueError: If its shape does not fit.
        """
        wide = self._checked_input(x)
        op = self._moved(wide)
        tolerance = min(math.sqrt(torch.finfo(x.dtype).eps), MAX_DOMAIN_TOLERANCE)
        with FullPrecision(x.device):
            distance_to_domain = (op._nearest(wide) - wide).norm()
            is_outside = distance_to_domain > tolerance * wide.norm()
            return op._value(wide).masked_fill(is_outside, math.inf).to(x.dtype)

    def prox(self, z: Tensor, step: float = 1.0) -> Tensor:
        """The x that minimises ``step * op(x) + ‖x − z‖² / 2``. For a set, the projection of z.

        Args:
            z: A floating-point tensor whose shape fits the operator's settings. It is not changed.
            step: The step size, at least 0. Default: 1.

        Returns:
            A tensor with the shape, the dtype and the device of ``z``.

        Raises:
            TypeError: If ``z`` is not floating-point.
            ValueError: If its shape does not fit, or ``step`` is negative.
        """
        if step < 0:
            raise ValueError(f"step must not be negative, got {step}")
        wide = self._checked_input(z)
        op = self._moved(wide)
        with FullPrecision(z.device):
            return op._prox(wide, step).to(z.dtype)

    def _checked_input(self, x: Tensor) -> Tensor:
        """A user's tensor, checked, and in at least float32: half precision has no SVD."""
        if not x.is_floating_point():
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor, got {x.dtype}")
        self._check(x.shape)
        return x.to(torch.promote_types(x.dtype, torch.float32))

    def _value(self, x: Tensor) -> Tensor:
        """The value at a point that is known to be in the domain, or NaN if it is unknown."""
        raise NotImplementedError

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        """The minimiser of ``step * op(x) + ‖x − z‖² / 2``."""
        raise NotImplementedError

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        """The derivative of the prox at z, where its output is x. The default estimates it."""
        return estimate_jacobian(lambda near: self._prox(near, step), z, x, self._separable)

    def _linearised(self, step: Step) -> Linearised:
        """The prox with this step size, for use at several points.

        An operator overrides this to share work between those points, or between the prox and its
        Jacobian, as the nuclear norm shares its SVD.
        """

        def prox(z: Tensor) -> ProxResult:
            x = self._prox(z, step)
            return ProxResult(x, lambda: self._jacobian(z, step, x))

        return prox

    def _nearest(self, z: Tensor) -> Tensor:
        """The point of the domain that is nearest to z."""
        return z

    def _argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ``⟨slope, x⟩ + op(x)``. It has infinite entries if there is none."""
        raise NotImplementedError

    def _free(self, like: Tensor) -> bool | Tensor | None:
        """Which entries the operator neither penalises nor bounds, as a mask or one flag for all.

        ``_argmin`` is finite only if the slope is zero on those. None means that the operator has
        no ``_argmin``, and so gives no certificate.
        """
        return None

    def _outgrows_slopes(self) -> bool:
        """Whether ``_argmin`` is finite for every slope that is zero on the free entries.

        That holds for a ridge or a bounded set, which grow faster than any linear function. It
        fails for a norm or a cone.
        """
        return True

    def _inward(self, like: Tensor) -> Tensor | None:
        """For an unbounded set, a slope that rises along every ray in the set.

        For a cone that is a point in the interior of the dual cone.
        """
        return None

    def _curvature(self) -> float | None:
        """``lam`` if the operator is exactly ``(lam / 2) ‖x‖²``, and otherwise None."""
        return None

    def _quadratic(self) -> Quadratic | None:
        """The coefficients if the operator is a separable quadratic, and otherwise None."""
        return None


class ConvexSet(Operator):
    """The indicator of a set. Its prox is the projection ``_nearest``, whatever the step size."""

    _is_set = True

    def _value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._nearest(z)


class BoundedSet(ConvexSet):
    """A set on which every linear function has a minimum. A subclass gives that in ``_argmin``."""

    def _free(self, like: Tensor) -> bool:
        return False


class Homogeneous(Operator):
    """A norm or a cone, for which ``⟨slope, x⟩ + op(x)`` is least at zero or has no minimum."""

    def _argmin(self, slope: Tensor) -> Tensor:
        # Zero is a minimiser exactly if −slope is a subgradient at zero, which is exactly if the
        # prox maps −slope to zero.
        descent_direction = self._prox(-slope, 1.0)
        return descent_direction.masked_fill(descent_direction != 0, math.inf)

    def _free(self, like: Tensor) -> bool | Tensor:
        return False

    def _outgrows_slopes(self) -> bool:
        return False
