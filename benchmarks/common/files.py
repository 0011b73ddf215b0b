"""Finds and reads the public data sets, and names the folder for figures."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_ufgm import datasets

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"


def data_file(name: str) -> Path:
    if "TORCH_UFGM_DATA" not in os.environ:
        sys.exit("Set TORCH_UFGM_DATA to the folder of data sets: see docs/benchmarks.md")
    return Path(os.environ["TORCH_UFGM_DATA"]) / name


def optima(case: str) -> dict[str, float]:
    return json.loads(data_file("optima.json").read_text())[case]


def classification(name: str, **options: Any) -> tuple[Tensor, Tensor]:
    X, y = datasets.load_libsvm(data_file(name), **options)
    return X, 2 * (y <= 10 if name.startswith("news20") else y == y.max()).to(y) - 1


def laplacian(name: str) -> Tensor:
    W = datasets.load_gset(data_file(name))
    return W.sum(1).diag() - W
