"""A leading eigenvector of a symmetric matrix A, by shift-and-invert Lanczos, with a proof.

Lanczos on A alone can settle on the wrong eigenvalue, and converges slowly on the clusters of
eigenvalues that appear at a minimiser. So it is used only to find a shift s just above the
largest eigenvalue. Lanczos on ``(s I − A)⁻¹``, whose eigenvalues are ``1 / (s − λ)``, then
separates the cluster.

``s I − A`` has a Cholesky factor exactly if every eigenvalue is below s. That test finds the shift,
and at the end proves that no eigenvalue lies more than a tolerance above the answer. If the proof
fails, or the matrix is small, a full decomposition gives the vector.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..tensors.precision import FullPrecision

# The most rows for which a full decomposition is used, because it is faster. Raising it sends
# larger matrices there, at a cost that grows with the cube of their size.
MAX_ROWS_FOR_EIGH = 200

# The proved accuracy, in units in the last place of the largest absolute eigenvalue. Raising it
# lets the proof succeed sooner, and lets the result be lower than the true eigenvalue by more.
TOLERANCE_IN_ULPS = 32

# The Lanczos steps on A that give the first estimate. More steps put the shift closer to the
# largest eigenvalue, for one product with A each.
INITIAL_STEPS = 24

# The rounds of shifting, refining and proving before a full decomposition takes over. Raising it
# falls back less often, but wastes more factorisations when it does.
MAX_ROUNDS = 3

# The shifts that one round tries, for one factorisation each. Raising it recovers from a worse
# estimate without a full decomposition.
MAX_SHIFTS = 4

# The factor by which the distance from the estimate to the shift grows after a shift was too low.
# Raising it finds a valid shift sooner, but one that separates the cluster less well.
SHIFT_GROWTH = 4

# The Lanczos steps on the inverse between two tests for convergence. Each test waits for the
# device. Raising it tests less often, but takes more steps after convergence.
STEPS_PER_TEST = 6

# The most Lanczos steps on the inverse in one round. Raising it resolves tighter clusters with one
# shift, and stores one more vector for each step.
MAX_INVERSE_STEPS = 72

# Lanczos on the inverse stops when the estimate rises by at most this share of the tolerance
# between two tests. Raising it stops sooner, and makes the proof fail more often.
CONVERGED_SHARE = 0.25

# The starting vector's entry k is the sine of k to this power. Any power that is not a whole number
# makes the entries irregular, and raising it loses more of their digits to rounding.
START_POWER = 1.5


class _RitzPair(NamedTuple):
    """Lanczos's estimate of the largest eigenvalue, and of its unit eigenvector."""

    value: float
    vector: Tensor


class _RayleighQuotient(NamedTuple):
    """How nearly a unit vector v is an eigenvector."""

    value: float  # vᵀAv, which never exceeds the largest eigenvalue
    residual: float  # ‖Av − value · v‖; some eigenvalue lies within this distance of the value


class _Shift(NamedTuple):
    """A shift s that is proved to lie above every eigenvalue."""

    margin: float  # how far s is above the Rayleigh quotient of the current vector
    factor: Tensor  # the Cholesky factor of s I − A


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """A vector whose Rayleigh quotient is the symmetric part's largest eigenvalue, to rounding."""
    A = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    # The solvers need finite entries. The caller takes its quotient with the original matrix, so
    # it still gets a result that is not finite.
    A = (A + A.T).nan_to_num_(0.0, 0.0, 0.0)
    with FullPrecision(A.device):
        v = _shift_and_invert(A) if len(A) > MAX_ROWS_FOR_EIGH else None
        if v is None:
            v = torch.linalg.eigh(A).eigenvectors[:, -1]
        return v.to(matrix.dtype)


def _shift_and_invert(A: Tensor) -> Tensor | None:
    """A unit vector that is proved to be a leading eigenvector, or None if the proof fails."""
    v = _starting_vector(A)
    tolerance = TOLERANCE_IN_ULPS * torch.finfo(A.dtype).eps * _estimate_norm(A, v)
    if tolerance == 0:
        return None
    estimate = next(_lanczos(A.mv, v, INITIAL_STEPS, INITIAL_STEPS), None)
    if estimate is not None:
        v = estimate.vector

    workspace = torch.empty_like(A, memory_format=torch.contiguous_format)
    for _ in range(MAX_ROUNDS):
        shift = _find_shift(A, v, tolerance, workspace)
        if shift is None:
            return None
        if shift.margin <= tolerance:  # this shift is itself the proof
            return v
        v = _refine(v, shift.factor, tolerance)
        upper_bound = _rayleigh_quotient(A, v).value + tolerance
        if _shifted_cholesky(A, upper_bound, workspace) is not None:
            return v
    return None


def _starting_vector(A: Tensor) -> Tensor:
    """An irregular vector that does not use torch's generator."""
    return torch.arange(1, len(A) + 1, dtype=A.dtype, device=A.device).pow(START_POWER).sin()


def _estimate_norm(A: Tensor, v: Tensor) -> float:
    """A lower bound on the largest absolute eigenvalue, from three steps of power iteration."""
    v = normalize(A.mv(v), dim=0)
    v = normalize(A.mv(v), dim=0)
    return float(A.mv(v).norm())


def _find_shift(A: Tensor, v: Tensor, tolerance: float, workspace: Tensor) -> _Shift | None:
    """The first of a few rising shifts above v's quotient that exceeds every eigenvalue."""
    quotient = _rayleigh_quotient(A, v)
    margin = max(quotient.residual, tolerance)
    for _ in range(MAX_SHIFTS):
        factor = _shifted_cholesky(A, quotient.value + margin, workspace)
        if factor is not None:
            return _Shift(margin, factor)
        margin *= SHIFT_GROWTH
    return None


def _refine(v: Tensor, factor: Tensor, tolerance: float) -> Tensor:
    """A better vector than v, by Lanczos on the inverse of the matrix with this Cholesky factor."""
    apply_inverse = partial(_cholesky_solve, factor)
    previous_distance = math.inf
    for estimate in _lanczos(apply_inverse, v, STEPS_PER_TEST, MAX_INVERSE_STEPS):
        v = estimate.vector
        distance = 1 / estimate.value  # from the shift down to the estimated eigenvalue of A
        if previous_distance - distance <= CONVERGED_SHARE * tolerance:
            break
        previous_distance = distance
    return v


def _rayleigh_quotient(A: Tensor, v: Tensor) -> _RayleighQuotient:
    image = A.mv(v)
    value = v.dot(image)
    residual = (image - value * v).norm()
    return _RayleighQuotient(*torch.stack([value, residual]).tolist())  # one wait for the device


def _shifted_cholesky(A: Tensor, shift: float, workspace: Tensor) -> Tensor | None:
    """The Cholesky factor of ``shift · I − A``, or None if an eigenvalue is not below the shift.

    The factor is stored in ``workspace``, so the next call overwrites it.
    """
    # The transpose has LAPACK's column-major layout, so the factorisation copies nothing.
    factor = torch.neg(A, out=workspace).T
    factor.diagonal().add_(shift)
    error_code = A.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(factor, out=(factor, error_code))
    # CUDA can report success and leave NaN in the factor.
    failed = (error_code != 0) | factor.diagonal().isnan().any()
    return None if failed else factor


def _cholesky_solve(factor: Tensor, v: Tensor) -> Tensor:
    """``(factor · factorᵀ)⁻¹ v``."""
    half_solved = torch.linalg.solve_triangular(factor, v.unsqueeze(1), upper=False)
    return torch.linalg.solve_triangular(factor.T, half_solved, upper=True).squeeze(1)


def _lanczos(
    apply: Callable[[Tensor], Tensor], v: Tensor, steps_per_estimate: int, max_steps: int
) -> Iterator[_RitzPair]:
    """Lanczos on the symmetric map ``apply``, from v, with full reorthogonalisation.

    It yields an estimate after every ``steps_per_estimate`` steps, and stops early on overflow.
    """
    basis = v.new_empty((max_steps, len(v)))  # orthonormal rows
    projected = v.new_zeros((max_steps, max_steps))  # the lower triangle of the map in that basis
    for steps in range(1, max_steps + 1):
        known = basis[:steps]
        known[-1] = v / v.norm().clamp_min(torch.finfo(v.dtype).tiny)
        v = apply(known[-1])
        coefficients = known.mv(v)
        projected[steps - 1, :steps] = coefficients
        # One pass of Gram-Schmidt leaves rounding errors along the basis. A second removes them.
        v = torch.addmv(v, known.T, coefficients, alpha=-1)
        v = torch.addmv(v, known.T, known.mv(v), alpha=-1)
        if steps % steps_per_estimate == 0:
            estimate = _leading_ritz_pair(projected[:steps, :steps], known)
            if estimate is None:
                return
            yield estimate


def _leading_ritz_pair(projected: Tensor, basis: Tensor) -> _RitzPair | None:
    """The best estimate in the span of the basis, or None if the projected map is not finite."""
    projected = projected.cpu()
    if not projected.isfinite().all():
        return None
    values, vectors = torch.linalg.eigh(projected)
    vector = basis.T.mv(vectors[:, -1].to(basis.device))
    return _RitzPair(float(values[-1]), vector / vector.norm())
