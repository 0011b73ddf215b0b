"""What the estimators share: checking input, running the solver, and reporting on it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from tqdm.auto import tqdm

from ..monitor import open_writer, write_status
from ..status import Status
from .design import centred, design
from .inputs import on_host
from .model import Model
from .screening import solve_screened
from .solver import Estimate, Warm
from .terms import Loss

FORMAT = 1  # of pickles


class LinearEstimator(BaseEstimator):
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "fit_intercept": ["boolean"],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "warm_start": ["boolean"],
        "device": [str, torch.device, None],
        "verbose": ["verbose"],
        "log_dir": [str, os.PathLike, None],
    }
    coef_: np.ndarray
    intercept_: np.ndarray | float

    def _keep(
        self,
        fit_intercept: bool,
        tol: float,
        max_iter: int,
        warm_start: bool,
        device: str | torch.device | None,
        verbose: int,
        log_dir: str | os.PathLike[str] | None,
    ) -> None:
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.device = warm_start, device
        self.verbose, self.log_dir = verbose, log_dir

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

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
        matrix, results = design(X, losses[0].weight.device), []
        matrix, means = centred(matrix) if self.fit_intercept else (matrix, None)
        for index, loss in enumerate(losses):
            model = Model(matrix, loss, l1, l2, bool(self.fit_intercept))
            warm = self._last_fit(index, len(losses), model) if self.warm_start else None
            if warm and means is not None:
                warm[0][-1] += means.dot(warm[0][:-1])
            with self._reporter("ufgm" if len(losses) == 1 else f"ufgm_class_{index}") as report:
                for estimate in solve_screened(model, warm, self.tol, self.max_iter):
                    report(estimate)
            if means is not None:
                estimate.coef[-1] -= means.dot(estimate.coef[:-1])
            results.append(estimate)

        self._multipliers = np.stack([r.multipliers.cpu().numpy() for r in results])
        self.n_iter_ = max(1, *(r.steps for r in results))
        self.dual_gap_ = max(r.gap for r in results)
        if not self.dual_gap_ <= self.tol:
            warnings.warn(
                f"{type(self).__name__} reached a relative duality gap of {self.dual_gap_:.2e}, "
                f"not tol={self.tol:g}, in {self.n_iter_} steps. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        rows = np.stack([r.coef.cpu().numpy() for r in results])
        intercepts = rows[:, -1].copy() if self.fit_intercept else np.zeros(len(rows))
        return rows[:, : matrix.columns].copy(), intercepts

    def _last_fit(self, index: int, count: int, model: Model) -> Warm:
        """The coefficients and multipliers to go on from, as far as their shapes still fit."""
        coef = np.atleast_2d(getattr(self, "coef_", ()))
        if coef.shape != (count, model.X.columns):
            return None
        like, multipliers = model.loss.weight, self._multipliers[index]
        intercept = float(np.atleast_1d(self.intercept_)[index])
        same_rows = len(multipliers) == len(like)
        return (
            model.padded(like.new_tensor(coef[index]), intercept),
            like.new_tensor(multipliers) if same_rows else torch.zeros_like(like),
        )

    @contextmanager
    def _reporter(self, name: str) -> Iterator[Callable[[Estimate], None]]:
        with ExitStack() as stack:
            bar = stack.enter_context(tqdm(desc=name, unit="step")) if self.verbose else None
            writer = stack.enter_context(open_writer(self.log_dir)) if self.log_dir else None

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
        return X @ self.coef_.T + self.intercept_
