"""Train a linear SVM (hinge loss, ridge penalty, free intercept) to a certified optimum."""

import argparse
import time

import torch

from torch_ufgm import UFGM, TensorBoardMonitor, datasets, losses, prox


def load(path: str | None) -> tuple[torch.Tensor, torch.Tensor]:
    """Features as stored, and labels of -1 and +1."""
    if path:
        X, y = datasets.load_libsvm(path)
    else:
        from sklearn.datasets import load_breast_cancer

        X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    if len(classes := y.unique()) != 2:
        raise ValueError(f"an SVM needs 2 classes, but {path} has {len(classes)}")
    return X if X.layout is torch.strided else X.to_sparse_coo(), 2.0 * (y == classes[1]) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FILE", help="a LIBSVM file (default: breast cancer)")
    parser.add_argument("--ridge", type=float, default=1.0, help="the penalty's weight")
    parser.add_argument("--rtol", type=float, default=1e-6, help="the relative gap to prove")
    parser.add_argument("--max-evals", type=int, default=10_000, help="the most closure calls")
    parser.add_argument("--logdir", default=time.strftime("runs/svm-%Y%m%d-%H%M%S"))
    args = parser.parse_args()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        X, y = load(args.data)
        ridge = prox.Ridge(args.ridge)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    held_out = max(len(y) // 5, 1)
    (X_test, y_test), (X, y) = (
        (X.index_select(0, rows).to(device), y[rows].to(device))
        for rows in (order[:held_out], order[held_out:])
    )
    w = torch.zeros(X.shape[1], dtype=X.dtype, device=device, requires_grad=True)
    b = torch.zeros((), dtype=X.dtype, device=device, requires_grad=True)
    optimizer = UFGM([{"params": [w], "prox": ridge}, {"params": [b]}], eps=1e-12, rtol=args.rtol)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = losses.hinge(X @ w + b, y, reduction="sum")
        loss.backward()
        return loss

    with TensorBoardMonitor(optimizer, args.logdir):
        status = optimizer.minimize(closure, args.max_evals, progress=True)
    accuracy = ((X_test @ w + b > 0) == (y_test > 0)).double().mean().item()
    print(f"{status.outcome} after {status.evaluations} closure calls on {device}")
    print(f"objective      {status.objective:.8g}")
    print(f"certified gap  {status.gap:.2e}")
    print(f"test accuracy  {accuracy:.3f}")
    print(f"see the run:   tensorboard --logdir {args.logdir}")


if __name__ == "__main__":
    main()
