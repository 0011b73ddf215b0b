"""Features and labels for linear classifiers."""

import numpy as np
import torch
from sklearn.datasets import load_digits

from common.files import classification


def features(name):
    if name == "digits":
        X, y = map(torch.tensor, load_digits(return_X_y=True))
        return X / 16, y
    if name == "a9a":
        X, y = classification("a9a")
        return X, (y > 0).long()
    rng, y = np.random.default_rng(0), np.arange(3000) % 100
    latent = rng.standard_normal((100, 32))[y] + 1.2 * rng.standard_normal((3000, 32))
    return torch.tensor(latent @ rng.standard_normal((32, 768)) / 8).relu(), torch.tensor(y)


def noisy(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 200))
    return X, np.sign(X @ rng.normal(size=200) + 5 * rng.normal(size=rows))
