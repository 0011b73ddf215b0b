"""Train a linear SVM (hinge loss, ridge penalty, free intercepts) to a certified optimum."""

import argparse
import time
import warnings
from collections.abc import Callable

import torch

from torch_ufgm import UFGM, TensorBoardMonitor, datasets, losses, prox

SPARSE = 0.1  # data with a smaller share of nonzeros stays sparse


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
        forward = staticmethod(lambda _, w: rows @ w)
        backward = staticmethod(lambda _, pull: columns @ pull.contiguous())

    return Product.apply


def _compact(X: torch.Tensor) -> torch.Tensor:
    """With 32-bit indices, to which torch would otherwise convert them at every product."""
    starts, columns = X.crow_indices().int(), X.col_indices().int()
    return torch.sparse_csr_tensor(starts, columns, X.values(), X.shape, check_invariants=False)


def svm_loss(scores: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    if scores.ndim == 1:
        return losses.hinge(scores, y, reduction="sum")
    return losses.multiclass_hinge(scores, y, reduction="sum")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FILE", help="a LIBSVM file (default: breast cancer)")
    parser.add_argument("--ridge", type=float, default=1.0, help="the penalty's weight")
    parser.add_argument("--rtol", type=float, default=1e-6, help="the relative gap to prove")
    parser.add_argument("--max-evals", type=int, default=10_000, help="the most closure calls")
    parser.add_argument("--logdir", default=time.strftime("runs/svm-%Y%m%d-%H%M%S"))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        X, y = load(args.data)
        ridge = prox.Ridge(args.ridge)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    classes = int(y.max()) + 1
    y, outputs = (2 * y.to(X.dtype) - 1, ()) if classes == 2 else (y, (classes,))
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    held_out = max(len(y) // 5, 1)
    (X_test, y_test), (X, y) = (
        (X.index_select(0, rows).to(device), y[rows].to(device))
        for rows in (order[:held_out], order[held_out:])
    )
    w = torch.zeros(X.shape[1], *outputs, dtype=X.dtype, device=device, requires_grad=True)
    b = torch.zeros(outputs, dtype=X.dtype, device=device, requires_grad=True)
    optimizer = UFGM([{"params": [w], "prox": ridge}, {"params": [b]}], eps=1e-12, rtol=args.rtol)
    scores = product(X)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = svm_loss(scores(w) + b, y)
        loss.backward()
        return loss

    with TensorBoardMonitor(optimizer, args.logdir):
        status = optimizer.minimize(closure, args.max_evals, progress=True)
    tested = product(X_test)(w) + b
    accuracy = ((tested.argmax(1) if outputs else tested.sign()) == y_test).double().mean().item()
    print(f"{status.outcome} after {status.evaluations} closure calls on {device}")
    print(f"objective      {status.objective:.8g}")
    print(f"certified gap  {status.gap:.2e}")
    print(f"test accuracy  {accuracy:.3f}")
    print(f"see the run:   tensorboard --logdir {args.logdir}")


if __name__ == "__main__":
    main()
