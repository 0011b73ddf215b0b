"""Plain PyTorch closures get the fast path, exact zeros and the proof, and keep their meaning."""

import copy
import logging
import math
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_ufgm import UFGM, TensorBoardMonitor, constraints, losses, nonsmooth, prox

from support.problems import Counted, classification, parameter, said_by, solve

X, y = map(torch.tensor, classification(rows=200, columns=12))
ZERO, C = torch.zeros_like(y), torch.linspace(0.5, 2, 12).double()


def recognised(caplog, loss):
    """The message of a first step on ``loss(w)``, from a random start."""
    w = parameter(np.random.default_rng(0).normal(size=12) / 3)
    with caplog.at_level(logging.INFO, "torch_ufgm"):
        optimizer = UFGM([w])
        returned = optimizer.step(Counted(lambda: loss(w)))
    with torch.no_grad():
        assert returned.item() == pytest.approx(loss(w).item(), rel=1e-12)
    return caplog.text


HINGES = {
    "clamp": lambda s: torch.clamp(1 - y * s, min=0).sum(),
    "method": lambda s: (1 - y * s).clamp(0).sum(),
    "clamp_min": lambda s: (1 - y * s).clamp_min(0).sum(),
    "clip from above": lambda s: (1 - (y * s).clip(max=1)).sum(),
    "relu": lambda s: F.relu(1 - y * s).sum(),
    "module, in place": lambda s: nn.ReLU(inplace=True)(1 - y * s).sum(),
    "clamp_": lambda s: (1 - y * s).clamp_(min=0).sum(),
    "maximum": lambda s: torch.maximum(torch.zeros_like(s), 1 - y * s).sum(),
    "max of two": lambda s: torch.max(1 - y * s, torch.tensor(0.0)).sum(),
    "both vary": lambda s: (torch.maximum(1 + s, s + y * s) - s - y * s).sum(),
    "minimum": lambda s: -torch.minimum(y * s - 1, ZERO).sum(),
    "max of a stack": lambda s: torch.stack([1 - y * s, ZERO]).max(0).values.sum(),
    "amax": lambda s: torch.stack([1 - y * s, ZERO], 1).amax(dim=-1, keepdim=True).sum(),
    "abs": lambda s: (abs(1 - y * s) + 1 - y * s).sum() / 2,
    "norm": lambda s: (torch.linalg.norm(1 - y * s, 1) + (1 - y * s).sum()) / 2,
    "l1_loss": lambda s: 100 * nn.L1Loss()(s, y) + (1 - y * s).sum() / 2,
    "leaky_relu": lambda s: 2 * F.leaky_relu(1 - y * s, 0.5).sum() - (1 - y * s).sum(),
    "ranking": lambda s: nn.MarginRankingLoss(1.0, reduction="sum")(s, ZERO, y),
    "embedding": lambda s: F.hinge_embedding_loss(y * s, ZERO - 1, reduction="sum"),
    "multi_margin": lambda s: 400 * F.multi_margin_loss(torch.stack([ZERO, s], 1), (y > 0).long()),
    "multilabel": lambda s: (
        400
        * F.multilabel_margin_loss(
            torch.stack([ZERO, s], 1), torch.stack([y > 0, ZERO - 1], 1).long()
        )
    ),
    "complex": lambda s: (torch.complex(1 - y * s, ZERO).abs() + 1 - y * s).sum() / 2,
}
RIDGES = {
    "pow": lambda w: w.pow(2).sum() / 2,
    "**": lambda w: 6 * torch.mean(w**2),
    "square of a view": lambda w: 0.5 * w.view(3, 4).T.square().sum(),
    "product": lambda w: (0.5 * w * w).sum(),
    "dot": lambda w: 0.5 * w @ w,
    "matrices": lambda w: (w[None] @ w[:, None]).squeeze() / 2,
    "einsum": lambda w: torch.einsum("i,i->", w, w) / 2,
    "norm": lambda w: torch.norm(w) ** 2 / 2,
    "norms of rows": lambda w: torch.linalg.vector_norm(w.view(3, 4), dim=-1).square().sum() / 2,
    "modulus": lambda w: w.abs().pow(2).sum() / 2,
    "parts": lambda w: sum(part.square().sum() for part in (w[:5], w[5:])) / 2,
    "slices": lambda w: (w[1:] @ w[1:] + w[0] * w[0]) / 2,
    "weights": lambda w: ((C * w).square() / C**2).sum() / 2,
    "mse_loss": lambda w: 6 * F.mse_loss(w, torch.zeros_like(w)),
    "shifted": lambda w: (w - C).square().sum() / 2 + C @ w - C @ C / 2,
}
L1S = {
    "abs": lambda w: w.abs().sum(),
    "mean": lambda w: 12 * torch.abs(w).mean(),
    "norm": lambda w: torch.norm(w, p=1),
    "rows": lambda w: torch.linalg.vector_norm(w.view(3, 4), 1, 1).sum(),
    "weights": lambda w: (1 / C) @ (-C * w).abs(),
    "l1_loss": lambda w: F.l1_loss(torch.cat([w[5:], w[:5]]), 0 * C, reduction="sum"),
}


@cache
def optimum(l1=0.0, l2=1.0, low=-np.inf):
    w = cp.Variable(12)
    hinge = cp.sum(cp.pos(1 - cp.multiply(y.numpy(), X.numpy() @ w)))
    return solve(
        hinge + l1 * cp.norm1(w) + l2 / 2 * cp.sum_squares(w), [w >= max(low, -99)]
    ), w.value


def certify(loss, best, caplog, **options):
    w = parameter(np.zeros(12))
    with caplog.at_level(logging.INFO, "torch_ufgm"):
        status = UFGM([w], **options).minimize(Counted(lambda: loss(w)), 300)
    assert status.outcome == "certified" and status.success
    assert status.lower_bound - 1e-7 <= best <= status.objective + 1e-7
    return w


@pytest.mark.parametrize("name", HINGES)
def test_a_hinge_however_it_is_spelt(name, caplog):
    certify(lambda w: HINGES[name](X @ w), optimum()[0], caplog, weight_decay=1.0)
    assert "1 kink" in caplog.text


@pytest.mark.parametrize("name", RIDGES)
def test_a_ridge_however_it_is_spelt(name, caplog):
    certify(lambda w: HINGES["clamp"](X @ w) + RIDGES[name](w), optimum()[0], caplog)
    assert "a ridge of weight 1 " in caplog.text


@pytest.mark.parametrize("name", L1S)
def test_an_l1_term_leaves_exact_zeros(name, caplog):
    best, solution = optimum(l1=15.0, l2=0.0)
    w = certify(lambda w: HINGES["relu"](X @ w) + 15 * L1S[name](w), best, caplog)
    assert (w == 0).tolist() == (abs(solution) < 1e-7).tolist() and (w == 0).any()


@pytest.mark.parametrize(
    ("options", "l1", "l2", "low"),
    [
        ({"prox": prox.ElasticNet(2.0, 3.0)}, 7.0, 4.0, -np.inf),
        ({"projection": prox.NonNegative()}, 5.0, 1.0, 0.0),
        ({"projection": prox.NonNegative(), "weight_decay": 2.0}, 5.0, 3.0, 0.0),
        ({"prox": prox.GroupLasso(2.0, groups=range(12))}, 7.0, 1.0, -np.inf),
        ({"projection": prox.L2Ball(50.0)}, 5.0, 1.0, -np.inf),
    ],
)
def test_beside_a_hook(options, l1, l2, low, caplog):
    def loss(w):
        return HINGES["relu"](X @ w) + 5 * w.abs().sum() + w @ w / 2

    certify(loss, optimum(l1, l2, low)[0], caplog, **options)


@pytest.mark.parametrize(
    "fit",
    [
        lambda s: torch.log(1 + torch.exp(-y * s)).mean(),
        lambda s: F.binary_cross_entropy(s.sigmoid(), (y + 1) / 2),
        lambda s: -((y + 1) * s.sigmoid().log() + (1 - y) * (1 - s.sigmoid()).log()).mean(),
        lambda s: F.cross_entropy(torch.stack([ZERO, s], 1), (y > 0).long()),
        lambda s: 0.5 * (s - y) @ (s - y),
        lambda s: (s.exp() - y * s).mean(),
        lambda s: (1 - y * s).relu().square().mean(),
        lambda s: F.huber_loss(s, y),
        lambda s: (s - y).norm() ** 2,
    ],
)
def test_smooth_losses_are_known_to_be_convex_and_get_no_kink(fit, caplog):
    said = recognised(caplog, lambda w: fit(X @ w) + w @ w)
    assert "a ridge of weight 2 " in said and "kink" not in said


def huber_by_masks(w):
    small = (w.abs() < 1).double()
    return (small * w.square() / 2 + (1 - small) * (w.abs() - 0.5)).sum()


@pytest.mark.parametrize(
    "term",
    [
        lambda w: (w.square().sum() + 1).sqrt(),
        lambda w: w.square().sum() * (X @ w).exp().mean(),
        lambda w: w.square().sum() - 0.999 * (C @ w).square() / (C @ C),
        lambda w: w.square().sum() + w.cos().sum(),
        lambda w: 2 * w.abs().sum() - w.abs().sum(),
        lambda w: w.square().sum() / w.detach().norm(),
        lambda w: w @ w / 2 if w.norm() < 9 else 9 * w.norm() - 40.5,
        lambda w: (w[1:] * w[:-1]).sum() + w @ w,
        lambda w: torch.where(w.abs() < 1, w * w / 2, w.abs() - 0.5).sum(),
        huber_by_masks,
    ],
)
@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_decoys_are_left_as_they_are(term, caplog):
    assert recognised(caplog, lambda w: (X @ w - y).square().mean() + term(w)) == ""


def test_a_gradient_that_is_scaled_after_backward_is_not_read():
    w = parameter(np.zeros(12))

    def closure():
        (loss := HINGES["relu"](X @ w) + w @ w / 2).backward()
        w.grad /= 4
        return loss / 4

    status = UFGM([w]).minimize(closure)
    assert status.lower_bound - 1e-7 <= optimum()[0] / 4 == pytest.approx(status.objective)


@pytest.mark.filterwarnings("ignore:The closure's function has changed")
def test_a_weight_that_changes_where_its_term_is_zero():
    optimizer = UFGM([w := parameter(np.zeros(12))])
    for lam in (1e4, 15.0):
        status = optimizer.minimize(
            Counted(lambda lam=lam: HINGES["relu"](X @ w) + lam * w.abs().sum())
        )
    assert (
        status.objective == pytest.approx(optimum(l1=15.0, l2=0.0)[0], abs=1e-6) and (w == 0).any()
    )


def test_the_loss_the_objective_and_the_gradient_are_the_users_own():
    optimizer = UFGM([w := parameter(np.zeros(12))])

    def loss():
        return (X @ w - y).square().mean() + 0.1 * w.abs().sum() + (w - C).square().sum()

    for _ in range(5):
        returned = optimizer.step(Counted(loss)).item()
        assert returned == pytest.approx(loss().item()) == optimizer.status.objective
        torch.testing.assert_close(w.grad, torch.autograd.grad(loss(), w)[0])


def network(w):
    return HINGES["relu"]((X[:, :3] @ w[:9].view(3, 3)).relu() @ w[9:]) + w @ w


@pytest.mark.parametrize(
    "loss",
    [
        network,
        lambda w: F.mse_loss((X @ w + 0.1).relu(), y) + w.abs().sum(),
        lambda w: checkpoint(HINGES["relu"], X @ w, use_reentrant=False) + w @ w,
        lambda w: checkpoint(HINGES["relu"], X @ w, use_reentrant=True) + w @ w,
        torch.compile(
            lambda w: (1 - y * (X @ w)).relu().sum() + w @ w, backend="aot_eager", fullgraph=True
        ),
    ],
    ids=["network", "activation", "recomputed", "reentrant", "compiled"],
)
def test_what_is_not_read_runs_as_with_reading_off(loss):
    ends = []
    for smoothing in (True, False):
        w = parameter(np.linspace(-1, 1, 12))
        status, _ = said_by(UFGM([w], smoothing=smoothing), lambda w=w: loss(w), 50)
        ends.append((status.evaluations, w.tolist()))
    assert ends[0] == ends[1]


def test_a_kink_in_a_constraint(caplog):
    assert "1 kink" in recognised(
        caplog, lambda w: (X @ w - y).square().sum() + constraints.at_most(w.abs().sum(), 1)
    )


class Plain:
    def __init__(self, features=12, rows=200, named=False):
        self.X, self.y = map(torch.tensor, classification(rows=rows, columns=features))
        self.model, self.named = nn.Linear(features, 1).double(), named
        for p in self.model.parameters():
            nn.init.zeros_(p)
        weights = {"params": [self.model.weight], "prox": prox.Ridge(2e-3) if named else None}
        self.optimizer = UFGM([weights, {"params": [self.model.bias]}], eps=1e-5)

    def loss(self):
        scores = self.model(self.X).squeeze()
        if self.named:
            return losses.hinge(scores, self.y)
        return (
            torch.clamp(1 - self.y * scores, min=0).mean() + 1e-3 * self.model.weight.pow(2).sum()
        )


def test_a_plain_svm_does_as_well_as_its_named_twin(tmp_path):
    twin, plain = Plain(300, 1000, named=True), Plain(300, 1000)
    expected = twin.optimizer.minimize(Counted(twin.loss))
    with TensorBoardMonitor(plain.optimizer, tmp_path):
        status = plain.optimizer.minimize(
            Counted(plain.loss), int(1.25 * expected.evaluations) + 40
        )
    assert status.outcome == "certified" and status.objective == pytest.approx(
        expected.objective, abs=2e-5
    )
    assert b"a ridge of weight 0.002" in next(tmp_path.iterdir()).read_bytes()


def test_a_reading_resumes_bit_for_bit():
    plain, hopping = Plain(), Plain()
    for _ in range(25):
        hopping = copy.deepcopy(hopping)
        assert plain.optimizer.step(Counted(plain.loss)) == hopping.optimizer.step(
            Counted(hopping.loss)
        )


def test_total_variation_of_a_complex_image():
    torch.manual_seed(0)
    seen = F.pad(torch.ones(2, 8, 8), (4,) * 4).permute(1, 2, 0) + 0.2 * torch.randn(16, 16, 2)
    objectives = []
    for variation in (
        lambda x: sum(nonsmooth.norm(x.diff(dim=d), -1).sum() for d in (0, 1)),
        lambda x: losses.total_variation(torch.view_as_complex(x), (0, 1)),
        lambda x: sum(torch.view_as_complex(x).diff(dim=d).abs().sum() for d in (0, 1)),
    ):
        x = seen.contiguous().clone().requires_grad_()
        closure = Counted(
            lambda x=x, f=variation: 0.3 * f(x) + F.mse_loss(x, seen, reduction="sum") / 2
        )
        objectives.append(UFGM([x], rtol=1e-4).minimize(closure, 500).objective)
    assert max(objectives) <= (1 + 1e-4) * min(objectives)


def test_success():
    optimizer = UFGM([w := parameter(np.zeros(12))], memory=8, smoothing=False)
    closure = Counted(lambda: (X @ w - y).abs().sum())
    assert not optimizer.status.success
    cut_short, _ = said_by(optimizer, closure.loss, 10)
    assert not cut_short.success and str(cut_short).startswith("no success (budget)")
    status, _ = said_by(UFGM([w], memory=0), lambda: (X @ w - y).square().sum())
    assert status.success and status.gap == math.inf
    assert str(status).startswith("probable success (stalled)")
