"""Text and many classes: the features, the labels and ``LinearSVC``'s options, by name."""

import numpy as np
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

from common.files import data_file


def cases():
    counts, y = load_svmlight_file(data_file("news20.bz2"))
    X = TfidfTransformer().fit_transform(counts)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(y))[:2500]
    few = X[rows].tocoo()
    buckets = rng.integers(2**20, size=X.shape[1], dtype=np.int32)
    hashed = scipy.sparse.csr_matrix((few.data, (few.row, buckets[few.col])), (2500, 2**20))
    labels = np.arange(2000) % 100
    latent = rng.standard_normal((100, 32))[labels] + 1.2 * rng.standard_normal((2000, 32))
    dense = np.maximum(latent @ rng.standard_normal((32, 768)) / 8, 0)
    squared, l1 = {"loss": "squared_hinge"}, {"loss": "squared_hinge", "penalty": "l1"}
    return {
        "tf-idf news20, 20 classes, hinge": (X, y, {"loss": "hinge"}),
        "the same, squared hinge": (X, y, squared),
        "the same, L1 with the squared hinge": (X, y, l1),
        "the same, 2 classes": (X, y <= 10, l1),
        "2,500 of them hashed into 2²⁰ columns, 2 classes, hinge": (
            hashed,
            y[rows] <= 10,
            {"loss": "hinge"},
        ),
        "the same, 20 classes": (hashed, y[rows], {"loss": "hinge"}),
        "dense 2000×768, 100 classes, hinge": (dense, labels, {"loss": "hinge"}),
    }
