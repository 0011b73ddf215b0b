"""Models to train on batches. ``Task(name, seed)`` builds one of ``PROBLEMS``."""

from functools import cache

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_ufgm import datasets, losses, prox

from common.files import classification, data_file

RIDGE, L1 = prox.Ridge(1e-3), prox.L1(1e-3)


def logistic(scores, y):
    return nn.functional.softplus(-y * scores[:, 0]).mean()


def hinge(scores, y):
    return losses.hinge(scores[:, 0], y)


def absolute(scores, y):
    return losses.lp(scores[:, 0], y, 1)


# The data, the mean loss, the weights' penalty, and for a network its dropout.
PROBLEMS = {
    "softmax, digits": ("digits", nn.functional.cross_entropy, RIDGE, None),
    "hinge, a9a": ("a9a", hinge, RIDGE, None),
    "logistic + L1, a9a": ("a9a", logistic, L1, None),
    "hinge, mushrooms": ("mushrooms", hinge, RIDGE, None),
    "logistic, splice": ("splice", logistic, RIDGE, None),
    "LAD, abalone": ("abalone", absolute, None, None),
    "hinge, ijcnn1.tr": ("ijcnn1.tr", hinge, RIDGE, None),
    "logistic, unscaled german.numer": ("german.numer", logistic, RIDGE, None),
    "MLP, digits": ("digits", nn.functional.cross_entropy, None, 0.0),
    "MLP, dropout 0.2": ("digits", nn.functional.cross_entropy, None, 0.2),
}


@cache
def load(name):
    if name == "digits":
        X, y = map(torch.tensor, load_digits(return_X_y=True))
        return X / 16, y
    return datasets.load_libsvm(data_file(name)) if name == "abalone" else classification(name)


class Task:
    def __init__(self, name, seed):
        data, self.loss, self.op, dropout = PROBLEMS[name]
        self.X, self.y = load(data)
        torch.manual_seed(seed)
        hidden = [] if dropout is None else [nn.Linear(64, 64), nn.ReLU(), nn.Dropout(dropout)]
        self.last = nn.Linear(self.X.shape[1], 10 if data == "digits" else 1)
        self.model = nn.Sequential(*hidden, self.last).double()
        others = [p for p in self.model.parameters() if p is not self.last.weight]
        self.groups = [{"params": [self.last.weight], "prox": self.op}, {"params": others}]

    def penalty(self):
        w = self.last.weight
        return (
            0
            if self.op is None
            else 1e-3 * (w.abs().sum() if self.op is L1 else w.square().sum() / 2)
        )

    def objective(self):
        return (self.loss(self.model.eval()(self.X), self.y) + self.penalty()).item()

    def batches(self, size):
        while True:
            for rows in torch.randint(len(self.y), (100, size)):
                yield self.X[rows], self.y[rows]
