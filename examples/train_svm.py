"""Train a linear SVM, written in plain PyTorch, to a certified optimum."""

import argparse
import time
import warnings
from collections.abc import Callable

import torch

from torch_ufgm import UFGM, TensorBoardMonitor, datasets, losses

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
        if args.ridge < 0:
            raise ValueError("the ridge must not be negative")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    classes = int(y.max()) + 1
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    held_out = max(len(y) // 5, 1)
    (X_test, y_test), (X, y) = (
        (X.index_select(0, rows).to(device), y[rows].to(device))
        for rows in (order[:held_out], order[held_out:])
    )
    model = torch.nn.Linear(
        X.shape[1], 1 if classes == 2 else classes, dtype=X.dtype, device=device
    )
    for p in model.parameters():
        torch.nn.init.zeros_(p)
    if X.layout is torch.strided:
        optimizer = UFGM(model.parameters(), eps=1e-12, rtol=args.rtol)

        def objective() -> torch.Tensor:
            return svm_loss(model(X), y) + args.ridge / 2 * model.weight.pow(2).sum()

    else:  # UFGM cannot see into a custom product, so it is told of the kinks and the ridge
        groups = [{"params": [model.weight], "weight_decay": args.ridge}, {"params": [model.bias]}]
        optimizer, times = UFGM(groups, eps=1e-12, rtol=args.rtol), product(X)

        def objective() -> torch.Tensor:
            if classes == 2:
                return losses.hinge(times(model.weight[0]) + model.bias, 2 * y - 1, reduction="sum")
            return losses.multiclass_hinge(times(model.weight.T) + model.bias, y, reduction="sum")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = objective()
        loss.backward()
        return loss

    with TensorBoardMonitor(optimizer, args.logdir):
        status = optimizer.minimize(closure, args.max_evals, progress=True)
    tested = product(X_test)(model.weight.T) + model.bias
    predicted = tested[:, 0] > 0 if classes == 2 else tested.argmax(1)
    accuracy = (predicted == y_test).double().mean().item()
    print(f"{status.outcome} after {status.evaluations} closure calls on {device}")
    print(f"objective      {status.objective:.8g}")
    print(f"certified gap  {status.gap:.2e}")
    print(f"test accuracy  {accuracy:.3f}")
    print(f"see the run:   tensorboard --logdir {args.logdir}")


if __name__ == "__main__":
    main()
