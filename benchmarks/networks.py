"""Training outside the guarantees: a small network, minibatches and dropout, on the digits data."""

from typing import Any

import torch
from common import Trace, main, table
from sklearn.datasets import load_digits
from torch import nn

from torch_ufgm import UFGM

X, y = map(torch.tensor, load_digits(return_X_y=True))
X = (X / 16).float()
CALLS = 1000


def final_loss(kind: Any, hidden: int, dropout: float, batch: int | None, **options: Any) -> float:
    torch.manual_seed(0)
    layers = [nn.Linear(64, hidden), nn.ReLU(), nn.Dropout(dropout)] if hidden else []
    model = nn.Sequential(*layers, nn.Linear(hidden or 64, 10))
    optimizer = kind(model.parameters(), **options)
    trace = Trace(lambda: nn.functional.cross_entropy(model(X[rows]), y[rows]))
    while len(trace.values) < CALLS:
        rows = torch.randint(len(y), (batch,)) if batch else slice(None)
        optimizer.step(lambda: (optimizer.zero_grad(), trace())[1])
    return nn.functional.cross_entropy(model.eval()(X), y).item()


def row(name: str, *setup: Any) -> list[str]:
    one_step = {"max_iter": 1, "max_eval": 20, "line_search_fn": "strong_wolfe"}
    losses = [
        final_loss(UFGM, *setup),
        final_loss(torch.optim.LBFGS, *setup, **one_step),
        min(final_loss(torch.optim.Adam, *setup, lr=lr) for lr in (1e-3, 1e-2, 1e-1)),
    ]
    return [name, *(f"{loss:.1e}" for loss in losses)]


def compare() -> None:
    setups = [
        ("MLP, full batch", 32, 0.0, None),
        ("MLP, dropout 0.2", 32, 0.2, None),
        ("MLP, batches of 64", 32, 0.0, 64),
        ("linear, batches of 64", 0, 0.0, 64),
    ]
    table(
        f"training loss after {CALLS} calls",
        "model | UFGM | L-BFGS | Adam",
        (row(*s) for s in setups),
    )


if __name__ == "__main__":
    main(compare=compare)
