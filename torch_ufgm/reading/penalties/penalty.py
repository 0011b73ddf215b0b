"""A penalty that was read from a closure. On the flat vector x it is

    P(x) = Σ l1 |x| + Σ l2 (x − center)² / 2 + a group norm or a nuclear norm of some parameters.

The oracle subtracts P from each answer of the closure, and the hooks take it over.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...prox.penalties import GroupLasso, NuclearNorm
from ...prox.shrink import ratio
from ...tensors.precision import widest

# The roundings by which two readings of one weight may differ. Raising it lets a smaller change
# of the closure's weights pass for none.
SAME_WEIGHT = 64

# The label of an entry that is in no group.
UNGROUPED = -1


class Kind(Enum):
    """The kinds of term. The values are the words for them in ``explain()``."""

    L1 = "an L1 term"
    RIDGE = "a ridge"
    NORM = "a norm"


class Evaluated(NamedTuple):
    value: Tensor
    gradient: Tensor


def number_if_uniform(weights: Tensor) -> float | Tensor:
    """The weights as one number if they are all the same, since operators are quicker with one."""
    if not weights.numel():
        return 0.0
    least, greatest = torch.stack([weights.min(), weights.max()]).tolist()
    return least if least == greatest else weights


def _same_weights(first: Tensor, second: Tensor) -> bool:
    rounding = SAME_WEIGHT * torch.finfo(first.dtype).eps
    return first.shape == second.shape and torch.allclose(first, second, rounding, 0.0)


@dataclass(frozen=True)
class GroupNorm:
    """``Σ weight · ‖group‖₂`` over disjoint groups of one parameter's entries."""

    weights: Tensor  # for each entry, that of its group. It has the parameter's shape
    labels: Tensor  # for each entry, the flat index of its group's first entry, or ``UNGROUPED``

    @cached_property
    def operator(self) -> GroupLasso:
        """It acts on ``shape``. Norms along a dimension are quicker and more exact than labels."""
        weights = self.weights.view(self.shape)
        labels = self.labels.view(self.shape)
        indices = torch.arange(labels.numel(), device=labels.device).view(self.shape)
        op = GroupLasso(0.0, dim=0)
        for dim in range(labels.ndim):
            if torch.equal(labels, indices.narrow(dim, 0, 1).expand_as(labels)):
                op._set(lam=number_if_uniform(weights.select(dim, 0)), dim=dim)
                return op
        # Each entry that is in no group becomes a group of its own, with a weight of zero.
        groups = labels.where(labels != UNGROUPED, indices)
        op._set(lam=weights.reshape(-1), dim=None, groups=groups, _count=labels.numel())
        return op

    @cached_property
    def shape(self) -> tuple[int, ...]:
        is_one_group = not self.labels.any()
        return (self.labels.numel(),) if is_one_group else tuple(self.labels.shape)

    def evaluate(self, x: Tensor) -> Evaluated:
        op = self.operator
        norms = op._norms(x)
        gradient = x * op._per_entry(ratio(op.lam + torch.zeros_like(norms), norms))
        return Evaluated((op.lam * norms).sum(), gradient)

    def plus(self, other: Norm) -> GroupNorm | None:
        """The sum, or None if a group of one overlaps another group of the other."""
        if not isinstance(other, GroupNorm):
            return None
        is_new = other.labels != UNGROUPED
        in_shared_group = torch.isin(self.labels, other.labels) & (self.labels != UNGROUPED)
        overlaps = is_new & (self.labels != UNGROUPED)
        in_shared_group_of_other = torch.isin(other.labels, self.labels) & is_new
        disputed = in_shared_group | in_shared_group_of_other | overlaps
        if (disputed & (self.labels != other.labels)).any():
            return None
        return GroupNorm(self.weights + other.weights, other.labels.where(is_new, self.labels))

    def times(self, factor: float) -> GroupNorm:
        return GroupNorm(factor * self.weights, self.labels)

    def same_as(self, other: Norm) -> bool:
        if not isinstance(other, GroupNorm):
            return False
        return torch.equal(self.labels, other.labels) and _same_weights(self.weights, other.weights)


@dataclass(frozen=True)
class MatrixNorm:
    """``weight`` times the nuclear norm of one parameter, seen as a matrix of this ``shape``."""

    weights: Tensor  # one number
    shape: tuple[int, ...]
    transposed: bool  # the closure takes the norm of the matrix's transpose

    @cached_property
    def operator(self) -> NuclearNorm:
        return NuclearNorm(float(self.weights))

    def evaluate(self, x: Tensor) -> Evaluated:
        """A singular matrix has many subgradients, so this repeats the closure's own SVD."""
        left, values, right = torch.linalg.svd(x.T if self.transposed else x, full_matrices=False)
        gradient = left @ (self.weights * right)
        return Evaluated(self.weights * values.sum(), gradient.T if self.transposed else gradient)

    def plus(self, other: Norm) -> MatrixNorm | None:
        if not self._has_same_matrix(other):
            return None
        return MatrixNorm(self.weights + other.weights, self.shape, self.transposed)

    def times(self, factor: float) -> MatrixNorm:
        return MatrixNorm(factor * self.weights, self.shape, self.transposed)

    def same_as(self, other: Norm) -> bool:
        return self._has_same_matrix(other) and _same_weights(self.weights, other.weights)

    def _has_same_matrix(self, other: Norm) -> bool:
        if not isinstance(other, MatrixNorm):
            return False
        return self.shape == other.shape and self.transposed == other.transposed


Norm = GroupNorm | MatrixNorm


class Penalty:
    """``pull`` is ``l2 · center``, and ``norms`` go by the index of their parameter."""

    def __init__(
        self, l1: Tensor, l2: Tensor, pull: Tensor, norms: Mapping[int, Norm], sizes: Sequence[int]
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.pull = pull
        self.norms = norms
        self.sizes = sizes  # of the parameters
        self.starts = [0, *accumulate(sizes)]  # of the parameters in the flat vector
        has_l1, has_ridge, has_pull = torch.stack([l1.any(), l2.any(), pull.any()]).tolist()
        self.has_l1: bool = has_l1
        self.has_ridge: bool = has_ridge
        self._center = ratio(pull, l2) if has_pull else None

    def evaluate(self, x: Tensor) -> Evaluated:
        """P(x), and the subgradient that autograd gives for it."""
        value = x.new_zeros((), dtype=widest(x))
        gradient = None
        if self.has_l1:
            gradient = x.sign().mul_(self.l1)
            value = value + gradient.dot(x)
        if self.has_ridge:
            offset = x if self._center is None else x - self._center
            slope = offset * self.l2
            value = value.add(slope.dot(offset), alpha=0.5)
            gradient = slope if gradient is None else gradient.add_(slope)
        if gradient is None:
            gradient = torch.zeros_like(x)
        for index, norm in self.norms.items():
            span = slice(self.starts[index], self.starts[index + 1])
            part = norm.evaluate(x[span].view(norm.shape))
            value = value + part.value
            gradient[span] += part.gradient.reshape(-1)
        return Evaluated(value, gradient)

    def same_as(self, other: Penalty) -> bool:
        """Whether the weights agree. Another centre only adds a linear term, which values show."""
        if self.norms.keys() != other.norms.keys():
            return False
        same_norms = all(norm.same_as(other.norms[index]) for index, norm in self.norms.items())
        return same_norms and _same_weights(self.l1, other.l1) and _same_weights(self.l2, other.l2)

    def descriptions(self) -> Iterator[str]:
        """A phrase for each term on each parameter, with its largest weight."""
        for kind, weights in ((Kind.L1, self.l1), (Kind.RIDGE, self.l2)):
            parts = {k: part for k, part in enumerate(weights.split(self.sizes)) if part.numel()}
            largest = torch.stack([part.max() for part in parts.values()]).tolist()
            for index, weight in zip(parts, largest, strict=True):
                if weight:
                    yield f"{kind.value} of weight {weight:.6g} on parameter {index}"
        for index, norm in self.norms.items():
            name = "a group norm" if isinstance(norm, GroupNorm) else "a nuclear norm"
            yield f"{name} of weight {float(norm.weights.max()):.6g} on parameter {index}"

    def save(self, numbers: dict[str, Any], own: dict[str, Any]) -> None:
        own["penalty"] = [self.l1, self.l2, self.pull]
        own["group norms"] = {}
        own["nuclear norms"] = {}
        numbers["matrices"] = []
        for index, norm in self.norms.items():
            if isinstance(norm, GroupNorm):
                own["group norms"][index] = [norm.weights, norm.labels]
            else:
                own["nuclear norms"][index] = norm.weights
                numbers["matrices"].append([index, list(norm.shape), norm.transposed])

    @classmethod
    def restored(
        cls, numbers: dict[str, Any], own: dict[str, Any], sizes: Sequence[int]
    ) -> Penalty | None:
        if "penalty" not in own:
            return None
        norms: dict[int, Norm] = {}
        for index, (weights, labels) in own.get("group norms", {}).items():
            norms[index] = GroupNorm(weights, labels)
        for index, shape, transposed in numbers.get("matrices", []):
            norms[index] = MatrixNorm(own["nuclear norms"][index], tuple(shape), transposed)
        l1, l2, pull = own["penalty"]
        return cls(l1, l2, pull, dict(sorted(norms.items())), sizes)


def same_penalty(first: Penalty | None, second: Penalty | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.same_as(second)
