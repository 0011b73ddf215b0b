"""Text and many classes: our time at ``tol=1e-6`` over LIBLINEAR's at its defaults."""

import warnings
from statistics import median

import numpy as np
import sklearn.svm

from torch_ufgm.linear import LinearSVC

from common.measuring import peak_memory, seconds
from common.running import main, table
from problems.text import cases

warnings.simplefilter("ignore")


def compare():
    def row(name, X, y, options):
        ours, theirs, runs = LinearSVC(**options), sklearn.svm.LinearSVC(**options), []
        with peak_memory() as peak:
            ours.fit(X, y)
        while len(runs) < 5 and np.sum(runs) < 15:
            runs.append([seconds(lambda model=model: model.fit(X, y)) for model in (ours, theirs)])
        assert ours.dual_gap_ <= 1e-6
        time, peer = map(median, zip(*runs, strict=True))
        return [name, f"{time:.2f}", f"{peer:.2f}", f"{time / peer:.2f}", f"{peak[0] / 2**20:.0f}"]

    rows = (row(name, *case) for name, case in cases().items())
    table("seconds", "data | torch_ufgm | LIBLINEAR | ratio | our added MiB", rows)


if __name__ == "__main__":
    main(compare=compare)
