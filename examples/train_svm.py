"""Train a linear SVM, written in plain PyTorch, to a certified optimum."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

from torch_ufgm import UFGM, Status, TensorBoardMonitor, datasets

SPARSE = 0.1  # data with a smaller share of nonzeros stays sparse
METHODS = ("auto", "restarted", "textbook")
TEXTBOOK_NOTE = """
The textbook run used up its calls, as expected. It is the paper's Algorithm 1, with no restarts
and no memory of cuts, and it needs far more calls for a tight target on a nonsmooth loss.
It also does not look for the ridge in the closure, so it has no bound to certify a gap with.
"""


class Rows(NamedTuple):
    X: torch.Tensor  # features
    y: torch.Tensor  # classes, from 0


class Result(NamedTuple):
    status: Status
    seconds: float
    accuracy: float  # on the rows that were held out


def load(path: str | None) -> tuple[torch.Tensor, torch.Tensor]:
    """Features as stored, and classes from 0."""
    if path:
        X, y = datasets.load_libsvm(path, sparse=True)
        X = X.to_sparse_coo() if len(X.values()) < SPARSE * X.numel() else X.to_dense()
    else:
        from sklearn.datasets import load_breast_cancer

        X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    classes, y = y.unique(return_inverse=True)
    if not 2 <= len(classes) <= max(len(y) / 2, 2):
        raise ValueError(
            f"an SVM needs 2 or more classes of several rows; {path} has {len(classes)}"
        )
    return X, y


def product(X: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    """``w ↦ X @ w``. For sparse X, autograd would transpose it anew at every call."""
    if X.layout is torch.strided:
        return X.matmul
    rows, columns = (_compact(matrix.to_sparse_csr()) for matrix in (X, X.t()))

    class Product(torch.autograd.Function):
        forward = staticmethod(lambda _, w: rows @ w.contiguous())
        backward = staticmethod(lambda _, pull: columns @ pull.contiguous())

    return Product.apply


def _compact(X: torch.Tensor) -> torch.Tensor:
    """With 32-bit indices, to which torch would otherwise convert them at every product."""
    starts, columns = X.crow_indices().int(), X.col_indices().int()
    return torch.sparse_csr_tensor(starts, columns, X.values(), X.shape, check_invariants=False)


def svm_loss(scores: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """The hinge loss, or Crammer and Singer's for several classes."""
    if scores.shape[1] == 1:
        return torch.clamp(1 - (2 * y - 1) * scores[:, 0], min=0).sum()
    margins = 1 - torch.nn.functional.one_hot(y, scores.shape[1]) + scores
    return (margins.amax(1) - scores.gather(1, y[:, None])[:, 0]).sum()


def split(X: torch.Tensor, y: torch.Tensor, device: str) -> tuple[Rows, Rows]:
    """Four fifths of the rows to train on, and the rest to test on."""
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    held_out = max(len(y) // 5, 1)

    def take(rows: torch.Tensor) -> Rows:
        return Rows(X.index_select(0, rows).to(device), y[rows].to(device))

    return take(order[held_out:]), take(order[:held_out])


def zero_model(X: torch.Tensor, classes: int) -> torch.nn.Linear:
    outputs = 1 if classes == 2 else classes
    model = torch.nn.Linear(X.shape[1], outputs, dtype=X.dtype, device=X.device)
    for p in model.parameters():
        torch.nn.init.zeros_(p)
    return model


def optimizer_and_closure(
    model: torch.nn.Linear, rows: Rows, ridge: float, rtol: float, method: str
) -> tuple[UFGM, Callable[[], torch.Tensor]]:
    optimizer = UFGM(model.parameters(), method=method, eps=1e-12, rtol=rtol)
    times = product(rows.X)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        weights = model.weight.T.squeeze(1)  # for two classes a vector, whose products are quicker
        scores = times(weights).view(len(rows.y), -1) + model.bias
        loss = svm_loss(scores, rows.y) + ridge / 2 * model.weight.pow(2).sum()
        loss.backward()
        return loss

    return optimizer, closure


def train(
    optimizer: UFGM, closure: Callable[[], torch.Tensor], max_evals: int, logdir: Path
) -> float:
    """Minimise, with logs for TensorBoard. Returns the seconds that it took."""
    with TensorBoardMonitor(optimizer, logdir):
        start = time.perf_counter()
        optimizer.minimize(closure, max_evals, progress=True)
        return time.perf_counter() - start


def accuracy(model: torch.nn.Linear, rows: Rows) -> float:
    scores = product(rows.X)(model.weight.T) + model.bias
    predicted = scores[:, 0] > 0 if model.out_features == 1 else scores.argmax(1)
    return (predicted == rows.y).double().mean().item()


def gap_text(status: Status) -> str:
    return f"{status.gap:.2e}" if status.gap < math.inf else "none"


def print_one(result: Result, device: str) -> None:
    status = result.status
    print(f"{status.outcome} after {status.evaluations} closure calls on {device}")
    print(f"objective      {status.objective:.8g}")
    print(f"certified gap  {gap_text(status)}")
    print(f"test accuracy  {result.accuracy:.3f}")


def print_side_by_side(results: dict[str, Result], device: str) -> None:
    columns = [
        {
            "method": method,
            "outcome": str(result.status.outcome),
            "closure calls": str(result.status.evaluations),
            f"seconds ({device})": f"{result.seconds:.2f}",
            "objective": f"{result.status.objective:.8g}",
            "certified gap": gap_text(result.status),
            "test accuracy": f"{result.accuracy:.3f}",
        }
        for method, result in results.items()
    ]
    for label in columns[0]:
        print(f"{label:15}" + "".join(f"{column[label]:>17}" for column in columns))


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FILE", help="a LIBSVM file (default: breast cancer)")
    parser.add_argument(
        "--method",
        choices=[*METHODS, "all"],
        default="auto",
        help="UFGM's method (default: auto), or all three side by side",
    )
    parser.add_argument("--ridge", type=float, default=1.0, help="the penalty's weight")
    parser.add_argument("--rtol", type=float, default=1e-6, help="the relative gap to prove")
    parser.add_argument("--max-evals", type=int, default=10_000, help="the most closure calls")
    parser.add_argument(
        "--logdir",
        type=Path,
        default=time.strftime("runs/svm-%Y%m%d-%H%M%S"),
        help="the folder for TensorBoard's logs (default: a new one in runs/)",
    )
    return parser


def check_numbers(args: argparse.Namespace) -> None:
    """Raise ValueError if a number on the command line is out of range."""
    if not 0 <= args.ridge < math.inf:
        raise ValueError("--ridge must be finite and not negative")
    if not 0 <= args.rtol < 1:
        raise ValueError("--rtol must be at least 0 and below 1")
    if args.max_evals < 1:
        raise ValueError("--max-evals must be at least 1")


def main() -> None:
    parser = argument_parser()
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        check_numbers(args)
        X, y = load(args.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    training_rows, test_rows = split(X, y, device)

    def fit(method: str, logdir: Path) -> Result:
        model = zero_model(training_rows.X, classes=int(y.max()) + 1)
        optimizer, closure = optimizer_and_closure(
            model, training_rows, args.ridge, args.rtol, method
        )
        with warnings.catch_warnings():
            if method == "textbook":  # TEXTBOOK_NOTE says it instead
                warnings.filterwarnings("ignore", "UFGM ended on its budget")
            seconds = train(optimizer, closure, args.max_evals, logdir)
        return Result(optimizer.status, seconds, accuracy(model, test_rows))

    if args.method == "all":
        results = {method: fit(method, args.logdir / method) for method in METHODS}
        print_side_by_side(results, device)
    else:
        results = {args.method: fit(args.method, args.logdir)}
        print_one(results[args.method], device)
    if "textbook" in results and results["textbook"].status.outcome == "budget":
        print(TEXTBOOK_NOTE)
    print(f"see the run:   tensorboard --logdir {args.logdir}")
    if args.method == "all":
        print("The chart by_calls/objective shows all three.")


if __name__ == "__main__":
    main()
