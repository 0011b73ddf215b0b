"""An SVM on data split over ranks:  torchrun --nproc-per-node=2 examples/distributed_svm.py"""

import os

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from torch_ufgm import UFGM, losses, prox

cuda = torch.cuda.is_available()
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if cuda else "cpu")
dist.init_process_group("nccl" if cuda else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)
X = torch.randn(2000, 20, dtype=torch.float64)
y = (X[:, :5].sum(1) + torch.randn(2000)).sign()
X, y = X[rank::ranks].to(device), y[rank::ranks].to(device)

linear = torch.nn.Linear(20, 1, dtype=torch.float64, device=device)
model = DistributedDataParallel(linear)
optimizer = UFGM([{"params": [linear.weight], "prox": prox.Ridge(1.0)}, {"params": [linear.bias]}])


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    # The ranks' losses are averaged, so this makes F the sum over all the data.
    loss = ranks * losses.hinge(model(X).squeeze(1), y, reduction="sum")
    loss.backward()
    return loss


status = optimizer.minimize(closure)
if rank == 0:
    print(status)
dist.destroy_process_group()
