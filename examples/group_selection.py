"""Select the inputs of an nn.Linear: a sparse-group lasso zeroes whole columns of its weight."""

import torch

from torch_ufgm import UFGM, prox

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
X = torch.randn(300, 40)
Y = X[:, [3, 17, 29]] @ (1 + torch.rand(3, 5)) + 0.3 * torch.randn(300, 5)

model = torch.nn.Linear(40, 5)
penalty = prox.SparseGroupLasso(0.005, 0.05, dim=0)  # a group is one input's column
optimizer = UFGM([{"params": [model.weight], "prox": penalty}, {"params": [model.bias]}])


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = torch.nn.functional.mse_loss(model(X), Y)
    loss.backward()
    return loss


print(optimizer.minimize(closure))
print("inputs kept:", model.weight.any(0).nonzero().flatten().tolist())
