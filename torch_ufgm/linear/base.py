"""What the estimators share: checking input, running the solver, and reporting on it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from tqdm.auto import tqdm

from ..monitor import open_writer, write_status
from ..status import Status
from .fitting import Last, Prepared
from .inputs import feature_weights, on_host
from .penalty import Penalty
from .solver import Estimate
from .terms import Loss

FORMAT = 2  # of pickles. Version 1 lacks some arguments, and always has the multipliers


def _new_run(log_dir: str | os.PathLike[str]) -> Path:
    """The folder itself for its first fit, then fit_2, fit_3 and so on; safe for parallel fits."""
    folder = Path(log_dir)
    folder.mkdir(parents=True, exist_ok=True)
    if not any(folder.iterdir()):
        with suppress(FileExistsError):
            (folder / ".fit_1").touch(exist_ok=False)
            return folder
    number = 2
    while True:
        with suppress(FileExistsError):
            (folder / f"fit_{number}").mkdir()
            return folder / f"fit_{number}"
        number += 1


class LinearEstimator(BaseEstimator):
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "fit_intercept": ["boolean"],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "warm_start": ["boolean"],
        "device": [str, torch.device, None],
        "verbose": ["verbose"],
        "log_dir": [str, os.PathLike, None],
        "penalty_weights": ["array-like", None],
        "positive": ["boolean"],
    }
    # scikit-learn reads the arguments off each constructor, so each spells out and stores its own.
    fit_intercept: bool
    tol: float
    max_iter: int
    warm_start: bool
    device: str | torch.device | None
    verbose: int
    log_dir: str | os.PathLike[str] | None
    # Format 1 lacks the arguments that have a default here, and so may a subclass's constructor.
    penalty_weights: Any = None
    positive: bool = False
    coef_: np.ndarray
    intercept_: np.ndarray | float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_format": FORMAT}
        if not self.warm_start:  # a row's multiplier gives its label away
            state.pop("_multipliers", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("_format", FORMAT)) > FORMAT:
            raise ValueError(f"this estimator was saved in format {version}: upgrade torch_ufgm")
        super().__setstate__(state)

    @contextmanager
    def _fitting(self, X: Any, y: Any, **checks: Any) -> Iterator[tuple[Any, Any, torch.device]]:
        """Checked data, and the device to work on. If the fit fails, the last one is kept."""
        before = dict(vars(self))
        try:
            self._validate_params()
            device = torch.device(self.device or (X.device if isinstance(X, Tensor) else "cpu"))
            X, y = validate_data(
                self, on_host(X), on_host(y), accept_sparse="csr", dtype=np.float64, **checks
            )
            with torch.inference_mode():
                yield X, y, device
        except BaseException:
            self.__dict__ = before
            raise

    def _solve(
        self, X: Any, losses: Sequence[Loss], l1: float, l2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row of coefficients and an intercept for each loss."""
        like, weights, results = losses[0].weight, None, []
        if self.penalty_weights is not None:
            weights = like.new_tensor(feature_weights(self.penalty_weights, X.shape[1]))
        penalty = Penalty(l1, l2, weights, bool(self.positive))
        data = Prepared(X, penalty, bool(self.fit_intercept), like)
        starts = data.starts(
            losses, self._last_fit(len(losses), X.shape[1]), self.tol, self.max_iter
        )
        with open_writer(_new_run(self.log_dir)) if self.log_dir else nullcontext() as writer:
            for index, (loss, start) in enumerate(zip(losses, starts, strict=True)):
                name = "ufgm" if len(losses) == 1 else f"ufgm_class_{index}"
                with self._reporter(name, writer) as report:
                    for estimate in data.fit(loss, start, self.tol, self.max_iter):
                        report(estimate)
                results.append(estimate)

        self._multipliers = np.stack([r.multipliers.cpu().numpy() for r in results])
        self.n_iter_ = max(1, *(r.steps for r in results))
        self.dual_gap_ = max(r.gap for r in results)
        if not self.dual_gap_ <= self.tol:
            advice = "Raise max_iter or tol."
            if data.whitened and self.n_iter_ < self.max_iter:
                advice = "Some columns are nearly collinear: replace them by their differences."
            warnings.warn(
                f"{type(self).__name__} reached a relative duality gap of {self.dual_gap_:.2e}, "
                f"not tol={self.tol:g}, in {self.n_iter_} steps. {advice}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return data.coefficients(results)

    def _last_fit(self, count: int, features: int) -> Last | None:
        coef = getattr(self, "coef_", ()) if self.warm_start else ()
        coef = np.atleast_2d(coef.toarray() if issparse(coef) else coef)  # type: ignore[union-attr]
        if coef.shape != (count, features):
            return None
        return coef, np.atleast_1d(self.intercept_), getattr(self, "_multipliers", None)

    @contextmanager
    def _reporter(self, name: str, writer: Any) -> Iterator[Callable[[Estimate], None]]:
        with tqdm(desc=name, unit="step") if self.verbose else nullcontext() as bar:

            def report(now: Estimate) -> None:
                if bar is not None:
                    bar.set_postfix(objective=now.objective, gap=now.gap, refresh=False)
                    bar.update(now.steps - bar.n)
                if writer is not None:
                    status = Status(
                        iteration=now.steps,
                        evaluations=now.evaluations,
                        objective=now.objective,
                        lower_bound=now.lower_bound,
                        gap=now.objective - now.lower_bound,
                        L=now.L if now.steps else math.nan,
                        restarts=now.steps,
                        backtracks=now.backtracks,
                    )
                    write_status(writer, status, name)

            yield report

    def _decide(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, on_host(X), accept_sparse="csr", reset=False)
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
