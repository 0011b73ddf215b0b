"""Project the origin onto {y : diag(y) ⪯ L}, for the Laplacian L of a graph with signed weights."""

import argparse

import torch

from torch_ufgm import UFGM, constraints, datasets, losses, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--graph", metavar="FILE", help="a Gset file (default: a random graph)")
parser.add_argument("--alpha", type=float, help="use this penalty weight, not a constraint")
args = parser.parse_args()

if args.graph:
    W = datasets.load_gset(args.graph)
else:
    torch.manual_seed(0)
    edges = (torch.randn(60, 60).sign() * (torch.rand(60, 60) < 0.1)).triu(1).double()
    W = edges + edges.T
L = W.sum(1).diag() - W

y = torch.zeros(len(L), dtype=torch.float64, requires_grad=True)
# The ridge is half the squared distance from the origin.
optimizer = UFGM([y], rtol=1e-4, max_violation=1e-5, prox=prox.Ridge(1.0))


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    top = losses.largest_eigenvalue(y.diag() - L)
    loss = constraints.at_most(top, 0) if args.alpha is None else args.alpha * top.relu()
    loss.backward()
    return loss


print(optimizer.minimize(closure))
violation = losses.largest_eigenvalue(y.diag() - L).relu()
print(f"distance {y.norm():.4f}, constraint violated by {violation:.1e}")
