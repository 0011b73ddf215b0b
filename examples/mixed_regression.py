"""One nonnegative model from three sources with different noise, each under its own lp loss."""

import torch

from torch_ufgm import UFGM, losses, prox

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
truth = torch.rand(20) * (torch.rand(20) < 0.4)
noises = {
    2.0: torch.distributions.Normal(0, 0.1),
    1.5: torch.distributions.StudentT(5, 0, 0.1),
    1.0: torch.distributions.Laplace(0, 0.1),
}
sources = []
for p, noise in noises.items():
    A = torch.randn(100, 20)
    sources.append((A, A @ truth + noise.sample((100,)), p))


def fit(constraint: prox.Operator) -> None:
    x = torch.zeros(20, requires_grad=True)
    optimizer = UFGM([x], projection=constraint)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = sum(losses.lp(A @ x, b, p, reduction="sum") for A, b, p in sources)
        loss.backward()
        return loss

    print(optimizer.minimize(closure))
    print(f"largest error {(x - truth).abs().max():.3f}, zeros {(x == 0).sum()} of 20")


fit(prox.NonNegative())  # unbounded, so there is no certificate
fit(prox.L1Ball(truth.sum()))
