"""TF32, which the user may switch on for the closure, stays out of the operators."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ufgm import UFGM, prox

from support.problems import said_by


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 matrix products as CUDA does, while TF32 is allowed."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        def rounded(x):
            bits = (x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF
            return bits.view(torch.float32)

        aten = torch.ops.aten
        product = op.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.addmm_)
        matmul = torch.backends.cuda.matmul
        new = hasattr(matmul, "fp32_precision")
        allowed = matmul.fp32_precision == "tf32" if new else matmul.allow_tf32
        if product and args[-1].dtype == torch.float32 and allowed:
            args = (*args[:-2], *map(rounded, args[-2:]))
        return op(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    with TF32():
        yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_does_not_reach_the_operators(tf32):
    for seed in range(10):
        torch.manual_seed(seed)
        M, x = torch.randn(8, 8), torch.zeros(8, 8, requires_grad=True)
        status, _ = said_by(
            UFGM([x], eps=1e-4, prox=prox.NuclearBall(2.0)), lambda x=x, M=M: -(x * M).sum()
        )
        best = -2 * torch.linalg.svdvals(M.double())[0]
        assert status.outcome == "certified" and abs(-(x.double() * M).sum() - best) <= 1e-4
        exact = prox.NuclearBall(2.0).prox(M.double()).float()
        torch.testing.assert_close(prox.NuclearBall(2.0).prox(M), exact)
    assert torch.get_float32_matmul_precision() == "high"
