"""The long-only portfolio with the best expected return, under caps on its risk and its sectors."""

import torch

from torch_ufgm import UFGM, constraints, prox

RISK, SECTOR = 0.6, 0.25  # the daily standard deviation in per cent, and a sector's share

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
factors = torch.randn(500, 4) @ (0.3 * torch.randn(4, 60) + 0.3)
returns = factors + torch.randn(500, 60) * (0.5 + torch.rand(60)) + 0.1 * torch.rand(60)
mean, covariance = returns.mean(0), returns.T.cov()

weights = torch.full((60,), 1 / 60, requires_grad=True)
optimizer = UFGM([weights], projection=prox.Simplex())


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    loss = -mean @ weights + constraints.at_most(weights @ covariance @ weights, RISK**2)
    loss = loss + constraints.at_most(weights.view(6, 10).sum(1), SECTOR)
    loss.backward()
    return loss


print(optimizer.minimize(closure))
risk_multiplier, _ = optimizer.multipliers
print(f"return {mean @ weights:.4f}, risk {(weights @ covariance @ weights).sqrt():.4f}")
print(f"{weights.count_nonzero()} assets held")
print(f"each 0.01 of further risk would earn {0.01 * 2 * RISK * risk_multiplier:.5f}")
