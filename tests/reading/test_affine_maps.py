"""Any affine map may come before a kink. An operation that only looks like one may not."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from reading.problem import C, V, X, Y, assert_certified, explained, recognised, run

from support.problems import solve

IDS = torch.tensor(np.random.default_rng(0).integers(12, size=(30, 3)))
GRID = X[:20, :2].tanh().view(1, 4, 5, 2)


class Product(torch.autograd.Function):
    """``scale · A @ w + offset``, whose arguments are of every kind."""

    @staticmethod
    def forward(ctx, scale, A, w, label, offset):
        ctx.matrix = scale * A
        return ctx.matrix @ w + offset

    @staticmethod
    def backward(ctx, gradient):
        return None, None, ctx.matrix.T @ gradient, None, gradient.sum()


class Halves(torch.autograd.Function):
    """Two outputs, through NumPy."""

    @staticmethod
    def forward(ctx, w):
        scores = torch.tensor(X.numpy() @ w.numpy()).to(w)
        return scores[:30].clone(), scores[30:].clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, first, second):
        return torch.tensor(X.numpy().T @ torch.cat([first, second]).numpy()).to(first)


def assigned(w):
    out = w.new_zeros(14)
    out[1:12] = w.diff()
    out[::2] += w[:7]
    out[3:6] *= 2
    return out


def filled(w):
    out = torch.empty(2, 12, dtype=w.dtype)
    out[0] = w
    out[1] = w.cumsum(0)
    return out


def image(w):
    return w.view(1, 1, 3, 4)


def padded(mode):
    return lambda w: F.conv2d(F.pad(image(w), (1, 2, 1, 1), mode), C[:4].view(1, 1, 2, 2).to(w))


MAPS = {
    "embedding_bag": lambda w: F.embedding_bag(IDS, w[:, None], mode="sum"),
    "embedding_bag, mean": lambda w: F.embedding_bag(IDS.flatten(), w[:, None], IDS.new([0, 4, 9])),
    "embedding_bag, weights": lambda w: F.embedding_bag(
        IDS, w[:, None], mode="sum", per_sample_weights=X[:30, :3].to(w)
    ),
    **{mode: padded(mode) for mode in ("constant", "reflect", "replicate", "circular")},
    "assignment": assigned,
    "assignment to empty": filled,
    "unfold": lambda w: C[:4].to(w) @ F.unfold(image(w), 2, padding=1),
    "fold": lambda w: F.fold(w.view(1, 4, 3), (2, 4), 2),
    "grid_sample": lambda w: F.grid_sample(image(w), GRID.to(w), align_corners=False),
    "bicubic": lambda w: F.interpolate(image(w), scale_factor=2, mode="bicubic"),
    "linear": lambda w: F.interpolate(w[None, None], size=30, mode="linear"),
    "area": lambda w: F.interpolate(image(w), size=(2, 3), mode="area"),
    "conv_transpose": lambda w: F.conv_transpose1d(w[None], C[None, None, :3].to(w), stride=2),
    "solve": lambda w: torch.linalg.solve(X[:12].to(w) + 4 * torch.eye(12), w),
    "cholesky_solve": lambda w: torch.cholesky_solve(
        w[:, None], (X[:12].tril() + 4 * C.diag()).to(w)
    ),
    "coo": lambda w: X.to(w).to_sparse() @ w,
    "csr": lambda w: X.to(w).to_sparse_csr() @ w[:, None],
    "sparse.mm": lambda w: torch.sparse.mm(X.to(w).to_sparse(), w[:, None]),
    "fft": lambda w: torch.fft.irfft(torch.fft.rfft(w) * C[:7].to(w)),
    "kron": lambda w: torch.kron(w, C[:3].to(w)),
    "lerp": lambda w: torch.lerp(w, w.flip(0), 0.3),
    "Function": lambda w: Product.apply(2.0, X.to(w), w, "label", w[0]),
    "Function, two outputs": lambda w: Halves.apply(w)[1],
}


def loss_through(affine):
    def loss(w):
        scores = affine(w).flatten()
        return (1 - Y[: len(scores)].to(w) * scores).relu().sum() + w @ w

    return loss


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_an_affine_map_costs_nothing(name):
    A = torch.stack([MAPS[name](unit).flatten() for unit in torch.eye(12).double()], 1)
    margins = (Y[: len(A), None] * A).numpy() @ V
    result = run(loss_through(MAPS[name]))
    for text in (result.text, explained(loss_through(MAPS[name]), dtype=torch.float32)):
        assert "1 kink" in recognised(text) and "a ridge" in recognised(text), text
    assert_certified(result, solve(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(V)))


def elementwise(value, slope):
    class Elementwise(torch.autograd.Function):
        @staticmethod
        def forward(ctx, w):
            ctx.save_for_backward(w)
            return value(w)

        @staticmethod
        def backward(ctx, gradient):
            return gradient * slope(*ctx.saved_tensors)

    return Elementwise.apply


NOT_AFFINE = {
    "a bag of maxima": lambda w: F.embedding_bag(IDS, w[:, None], mode="max"),
    "the grid varies": lambda w: F.grid_sample(image(C), w.view(1, 2, 3, 2), align_corners=False),
    "the matrix varies": lambda w: torch.linalg.solve(w.diag() + 99 * C.diag(), C),
    "slightly curved": elementwise(lambda w: w + w * w / 1e4, lambda w: 1 + w / 5e3),
    "clamped far away": elementwise(lambda w: w.clamp(-20, 20), lambda w: w.abs() < 20),
    "straight through": elementwise(torch.round, torch.ones_like),
    "in place on a view": lambda w: (1 * w)[:6].tanh_(),
}


@pytest.mark.parametrize("name", NOT_AFFINE)
@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_what_is_not_affine_is_found_out(name):
    text = explained(loss_through(NOT_AFFINE[name]))
    assert text.startswith("Nothing was recognised") and "not affine" in text, text
