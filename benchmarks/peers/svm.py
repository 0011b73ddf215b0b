"""LIBLINEAR and ReHLine on the hinge loss with a ridge. Each returns the weights."""

from typing import Any

import numpy as np
import rehline
import sklearn.linear_model
import sklearn.svm


def liblinear(X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    options = {"fit_intercept": False, "max_iter": 100_000, "random_state": 0}
    return sklearn.svm.LinearSVC(loss="hinge", tol=tol, **options).fit(X, y).coef_[0]


def rehline_svm(X: np.ndarray, y: np.ndarray, tol: float) -> np.ndarray:
    model = rehline.plqERM_Ridge(loss={"name": "svm"}, C=1.0, tol=tol, max_iter=100_000)
    model.fit(X, y)
    return model.coef_
