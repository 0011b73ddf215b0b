"""Linear models on the public data sets, as problems named ``objective/set``."""

import runpy
from functools import partial

import torch

from torch_ufgm import datasets, losses, prox

from common.files import ROOT, classification, data_file
from problems.base import Problem, zeros

NINE = [
    *("colon-cancer", "duke", "leu", "heart_scale", "a1a"),
    *("splice", "australian", "german.numer", "mushrooms"),
]
hinge = partial(losses.hinge, reduction="sum")


def logistic(scores, y):
    return -torch.nn.functional.logsigmoid(y * scores).sum()


def absolute(scores, y):
    return losses.lp(scores, y, 1, reduction="sum")


def linear_model(name, loss, op, intercept=False):
    X, y = datasets.load_libsvm(data_file(name)) if loss is absolute else classification(name)
    blocks = [zeros(X.shape[1], **({"prox": op} if op else {})), *[zeros()] * intercept]
    return Problem(lambda w, b=0.0: loss(X @ w + b, y), *blocks)


def ridge_in_the_closure(name):
    X, y = classification(name)
    return Problem(lambda w: (1 - y * (X @ w)).clamp(min=0).sum() + w @ w / 2, zeros(X.shape[1]))


def sparse_svm(name):
    X, y = classification(name, sparse=True)
    scores = runpy.run_path(str(ROOT / "examples" / "train_svm.py"))["product"](X.to_sparse_coo())
    return Problem(lambda w: hinge(scores(w), y), zeros(X.shape[1], prox=RIDGE))


def _cases(objective, names, build, *arguments):
    return {f"{objective}/{name}": partial(build, name, *arguments) for name in names}


RIDGE, L1 = prox.Ridge(1.0), prox.L1(1.0)
FIVE = ["colon-cancer", "heart_scale", "a1a", "splice", "german.numer"]
THREE = ["colon-cancer", "a1a", "german.numer"]
SETS = {
    **_cases("hinge_ridge", NINE, linear_model, hinge, RIDGE),
    **_cases("hinge_ridge", ["w8a", "news20.bz2"], sparse_svm),
    **_cases("hinge_ridge_intercept", NINE, linear_model, hinge, RIDGE, True),
    **_cases("hinge_ridge+inside", NINE, ridge_in_the_closure),
    **_cases("hinge_l1", FIVE, linear_model, hinge, L1),
    **_cases("logistic_ridge", THREE, linear_model, logistic, RIDGE),
    **_cases(
        "median_regression", ["engel", "stackloss", "abalone"], linear_model, absolute, None, True
    ),
}
