"""The problems of the paper's two figures.

Figure 2 minimises ``f(x) + ‖x‖² / 2``. Its builders return an oracle for f, and the length of x.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from common.files import classification, laplacian


def figure_1_loss(x: Tensor, c: float) -> Callable[[], Tensor]:
    """The paper's ``‖A₁x − b₁‖² / 2 + c ‖A₂x − b₂‖₁``, whose minimum is 0."""
    rng = np.random.default_rng(0)
    A, solution = torch.tensor(rng.normal(size=(4000, 1000))), torch.tensor(rng.normal(size=1000))
    b = A @ solution

    def loss() -> Tensor:
        smooth, nonsmooth = (A @ x - b).chunk(2)
        return smooth.square().sum() / 2 + c * nonsmooth.abs().sum()

    return loss


Oracle = Callable[[np.ndarray], tuple[float, np.ndarray]]


def svm(name: str) -> tuple[Oracle, int]:
    X, y = classification(name)
    Z = (X * y[:, None]).numpy()

    def oracle(w: np.ndarray) -> tuple[float, np.ndarray]:
        violation = 1 - Z @ w
        return np.maximum(violation, 0).sum(), -((violation > 0) @ Z)

    return oracle, Z.shape[1]


def specproj(name: str) -> tuple[Oracle, int]:
    """The graphs are sparse, which this oracle exploits. All methods share it."""
    L = scipy.sparse.csc_array(laplacian(name).numpy())
    start = np.random.default_rng(0).normal(size=800)
    splu = partial(scipy.sparse.linalg.splu, diag_pivot_thresh=0, options={"SymmetricMode": True})
    # Renumbering the nodes once, for little fill, leaves the problem as it is.
    order = splu(L + 99 * scipy.sparse.eye_array(800), "MMD_AT_PLUS_A").perm_c.argsort()
    L = (L + 0.5 * scipy.sparse.eye_array(800))[order][:, order].tocsc().sorted_indices()
    degrees, on_diagonal = L.diagonal() - 0.5, L.indices == np.repeat(range(800), np.diff(L.indptr))

    def factor(y: np.ndarray) -> Any:
        """Of ``L − diag(y)``, if that is positive definite."""
        L.data[on_diagonal] = degrees - y
        lu = splu(L, "NATURAL")
        return lu if (lu.U.diagonal() > 0).all() else None

    def oracle(y: np.ndarray) -> tuple[float, np.ndarray]:
        least = (y - degrees).max()  # the largest eigenvalue is no smaller
        if least < 0 and factor(y):
            return 0.0, 0 * y
        margin = 4.0
        while not (lu := factor(y - (shift := max(least, 0.0) + margin))):
            margin *= 4
        inverse = scipy.sparse.linalg.LinearOperator(L.shape, lu.solve, dtype=float)
        try:
            (value,), v = scipy.sparse.linalg.eigsh(inverse, 1, v0=start, tol=1e-10, maxiter=20)
        except scipy.sparse.linalg.ArpackNoConvergence:  # the top ones cluster near the optimum
            (lowest,), v = scipy.linalg.eigh(L.toarray(), subset_by_index=[0, 0])
            value = 1 / lowest
        return 1e4 * (shift - 1 / value), 1e4 * v[:, 0] ** 2

    return oracle, 800
