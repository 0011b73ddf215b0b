"""A Gaussian-kernel SVM through its dual, whose domain is a box cut by one hyperplane."""

import torch

from torch_ufgm import UFGM, prox

torch.manual_seed(0)
X, X_test = torch.randn(2, 200, 2, dtype=torch.float64)
y, y_test = ((points.norm(dim=1) - 1.2).sign() for points in (X, X_test))
C = 1.0


def kernel(points: torch.Tensor) -> torch.Tensor:
    return torch.exp(-torch.cdist(points, X).square())


K = kernel(X)
alpha = torch.zeros(len(y), dtype=torch.float64, requires_grad=True)
optimizer = UFGM([alpha], rtol=1e-5, projection=prox.BoxHyperplane(0, C, y, 0))


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = (alpha * y) @ K @ (alpha * y) / 2 - alpha.sum()
    loss.backward()
    return loss


print(optimizer.minimize(closure))
with torch.no_grad():
    on_margin = (alpha > 0) & (alpha < C)
    intercept = (y - K @ (alpha * y))[on_margin].median()
    accuracy = ((kernel(X_test) @ (alpha * y) + intercept).sign() == y_test).double().mean()
print(f"{(alpha > 0).sum()} support vectors, test accuracy {accuracy:.3f}")
