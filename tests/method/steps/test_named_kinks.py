"""Named kinks: true values, true certificates, and far fewer calls where many kinks meet."""

import copy
import io
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torch_ufgm import UFGM, full_batch_closure, losses, nonsmooth, prox

from support.problems import Counted, classification, parameter, said_by, solve

TWINS = [
    (nonsmooth.abs, torch.abs),
    (nonsmooth.relu, torch.relu),
    (nonsmooth.max, torch.amax),
    (lambda x: nonsmooth.max(x, 1), lambda x: x.amax(1)),
    (lambda x: nonsmooth.max(x, (0, -1)), lambda x: x.amax((0, -1))),
    (nonsmooth.norm, torch.linalg.vector_norm),
    (lambda x: nonsmooth.norm(x, 0), lambda x: torch.linalg.vector_norm(x, dim=0)),
]


@pytest.mark.parametrize(("ours", "theirs"), TWINS)
def test_outside_a_closure_they_are_torchs_functions(ours, theirs):
    x = parameter(np.random.default_rng(0).normal(size=(3, 4, 5)))
    torch.testing.assert_close(ours(x), theirs(x))
    torch.testing.assert_close(*(torch.autograd.grad(f(x).sum(), x) for f in (ours, theirs)))
    torch.testing.assert_close(
        *(torch.func.grad(lambda x, f=f: f(x).sum())(x) for f in (ours, theirs))
    )


def test_total_variation():
    x = torch.tensor([[0.0, 3.0], [4.0, 1.0]])
    assert losses.total_variation(x, 0) == 4 + 2
    assert losses.total_variation(x, (0, 1)) == 4 + 2 + 3 + 3
    assert losses.total_variation(x, (0, -1), isotropic=True) == 5 + 2 + 3
    for dims in ((), (0, -2), 2):
        with pytest.raises(ValueError, match="distinct dimensions"):
            losses.total_variation(x, dims)


rng = np.random.default_rng(0)
IMAGE = np.add.outer(np.arange(20) > 8, np.arange(20) > 12) * 1.0 + 0.2 * rng.normal(size=(20, 20))
MASK, WEIGHTS = rng.random((19, 20)) < 0.8, rng.uniform(0, 2, (19, 20))


def down(u):
    return u[1:] - u[:-1]


# Each with some hundreds of kinks at the optimum: in torch, and in cvxpy.
TERMS = {
    "total variation": (
        lambda u: losses.total_variation(u, (0, 1)),
        lambda u: cp.sum(cp.abs(down(u))) + cp.sum(cp.abs(down(u.T))),
    ),
    "weighted": (
        lambda u: (torch.tensor(WEIGHTS) * nonsmooth.abs(down(u))).sum(),
        lambda u: cp.sum(cp.multiply(WEIGHTS, cp.abs(down(u)))),
    ),
    "masked": (
        lambda u: nonsmooth.relu(down(u)[torch.tensor(MASK)]).sum(),
        lambda u: cp.sum(cp.pos(down(u)[MASK])),
    ),
    "norms": (
        lambda u: nonsmooth.norm(down(u).reshape(-1, 2), 1).sum(),
        lambda u: cp.sum(cp.norm(cp.reshape(down(u), (-1, 2), order="C"), axis=1)),
    ),
    "nested": (
        lambda u: nonsmooth.relu(nonsmooth.abs(down(u)) - 0.05).sum(),
        lambda u: cp.sum(cp.pos(cp.abs(down(u)) - 0.05)),
    ),
    "largest in each row": (
        lambda u: 9 * nonsmooth.max(nonsmooth.abs(down(u)), 1).sum(),
        lambda u: 9 * cp.sum(cp.max(cp.abs(down(u)), axis=1)),
    ),
    "tube": (
        lambda u: losses.epsilon_insensitive(u[1:], u[:-1], 0.05, reduction="sum"),
        lambda u: cp.sum(cp.pos(cp.abs(down(u)) - 0.05)),
    ),
    "pinball": (
        lambda u: losses.pinball(u[:-1], u[1:], 0.3, reduction="sum"),
        lambda u: cp.sum(cp.maximum(0.3 * down(u), -0.7 * down(u))),
    ),
}


@cache
def optimum(name, low=-np.inf):
    u = cp.Variable((20, 20))
    return solve(0.2 * TERMS[name][1](u) + cp.sum_squares(u - IMAGE) / 2, [u >= max(low, -9)])


class Denoising:
    def __init__(self, name="total variation", box=None, **options):
        self.u, self.term = parameter(IMAGE), TERMS[name][0]
        self.fit = prox.Shift(prox.Ridge(1.0), IMAGE)
        self.optimizer = UFGM([self.u], eps=1e-5, prox=self.fit, projection=box, **options)

    def loss(self):
        return 0.2 * self.term(self.u)

    def step(self):
        return self.optimizer.step(Counted(self.loss))


def assert_certifies(status, best):
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-7 <= best <= status.objective + 1e-7


@pytest.mark.parametrize("name", TERMS)
def test_many_kinks_are_certified_quickly(name):
    run = Denoising(name)
    while run.optimizer.status.outcome == "running":
        loss, status = run.step(), run.optimizer.status
        assert status.lower_bound <= optimum(name) + 1e-7 and status.evaluations < 700
        assert loss.item() == pytest.approx(run.loss().item(), abs=1e-12)
        assert status.objective == pytest.approx((loss + run.fit(run.u)).item(), abs=1e-12)
    assert_certifies(status, optimum(name))


def test_with_a_box():
    run = Denoising(box=prox.Box(0.1, None))
    assert_certifies(
        run.optimizer.minimize(Counted(run.loss), 500), optimum("total variation", 0.1)
    )


@pytest.mark.parametrize("options", [{"smoothing": False}, {"memory": 0}])
def test_a_black_box_cannot_tell_the_names(options):
    named, plain = Denoising(**options), Denoising(**options)
    plain.term = lambda u: torch.stack([u.diff(dim=d).abs().sum() for d in (0, 1)]).sum()
    for _ in range(20):
        assert named.step() == plain.step()


def subtracted(u):
    return 2 * nonsmooth.abs(down(u)).sum() - nonsmooth.abs(down(u)).sum()


def shuffled(u):
    return nonsmooth.abs(down(u).flatten()[torch.randperm(380)]).sum()


def ragged(u):
    return sum(
        nonsmooth.abs(part).sum()
        for part in down(u).flatten().tensor_split([torch.randint(1, 379, ())])
    )


def filtered(u):
    return sum(nonsmooth.abs(part).sum() for part in (down(u)[down(u) > 0], down(u)[down(u) <= 0]))


def concave_inside(u):
    """The argument is not convex where it is negative, though the term is."""
    r = down(u)
    return nonsmooth.relu(r.abs() - 0 * r).sum() + nonsmooth.relu(-(r**2)).sum()


@pytest.mark.parametrize("term", [subtracted, shuffled, ragged, filtered, concave_inside])
@pytest.mark.parametrize("factor", [1, 50, 1 / 50])
def test_terms_that_break_the_assumption_never_mislead(term, factor):
    """All are the same convex function. ``factor`` is applied to the gradient by hand."""
    torch.manual_seed(0)
    run, u = Denoising(), cp.Variable((20, 20))
    best = solve(0.2 * cp.sum(cp.abs(down(u))) + cp.sum_squares(u - IMAGE) / 2)

    def closure():
        loss = 0.2 * term(run.u)
        (loss / factor).backward()
        run.u.grad *= factor
        return loss

    def step_until_close(least_calls, most_calls):
        status = run.optimizer.status
        while status.evaluations < least_calls or status.gap >= 1e-2 * best:
            run.optimizer.step(closure)
            status = run.optimizer.status
            assert status.lower_bound <= best + 1e-7 and status.evaluations < most_calls

    step_until_close(0, 400)
    # A misfit can withdraw the bound until Newton's step has probed each of the 400 unknowns.
    step_until_close(400, 700)


@pytest.mark.parametrize("shuffle", [False, True])
def test_full_batch_closure(shuffle):
    X, y = classification(rows=300, columns=20)
    w = cp.Variable(20)
    best = solve(cp.sum(cp.pos(1 - cp.multiply(y, X @ w))) / 300 + cp.sum_squares(w) / 200)
    w = parameter(np.zeros(20))
    optimizer = UFGM([w], prox=prox.Ridge(0.01))
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.tensor(y)), 128, shuffle)
    closure = full_batch_closure(
        optimizer, loader, lambda batch: losses.hinge(batch[0] @ w, batch[1])
    )
    assert_certifies(optimizer.minimize(closure, 400), best)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: torch.compile(f, fullgraph=True),
        lambda f: lambda u: checkpoint(f, u, use_reentrant=False),
    ],
    ids=["compiled", "recomputed"],
)
def test_wrapped_terms_keep_their_multipliers(wrap):
    run = Denoising()
    run.term = wrap(run.term)
    assert_certifies(run.optimizer.minimize(Counted(run.loss), 500), optimum("total variation"))
    run.u.grad = None
    run.loss().backward()  # outside the closure, the gradient is the plain one
    expected = torch.autograd.grad(0.2 * TERMS["total variation"][0](run.u), run.u)[0]
    torch.testing.assert_close(run.u.grad, expected)


def through_a_file(state, folder):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


def through_distributed_checkpoint(state, folder):
    dcp.save({"optimizer": state}, checkpoint_id=folder)
    fresh = {"optimizer": Denoising().optimizer.state_dict()}
    fresh["optimizer"]["state"] = {
        str(key): value for key, value in fresh["optimizer"]["state"].items()
    }
    dcp.load(fresh, checkpoint_id=folder)
    return fresh["optimizer"] | {"state": {0: fresh["optimizer"]["state"]["0"]}}


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:Detected an existing")
@pytest.mark.parametrize("route", [through_a_file, through_distributed_checkpoint])
def test_multipliers_resume_bit_for_bit(route, tmp_path):
    plain, hopping = Denoising(), Denoising()
    for _ in range(25):
        state, u = route(hopping.optimizer.state_dict(), tmp_path), hopping.u
        hopping = Denoising()
        hopping.u.data.copy_(u)
        hopping.optimizer.load_state_dict(state)
        assert hopping.step() == plain.step()
    assert copy.deepcopy(plain).step() == plain.step()


def test_interrupts_lose_nothing():
    run = Denoising()

    def loss():
        value = run.loss()
        if closure.calls % 7 == 0:
            value.backward()
            raise KeyboardInterrupt
        return value

    closure, status = Counted(loss), run.optimizer.status
    while status.gap > 1e-3:
        try:
            run.optimizer.step(closure)
        except KeyboardInterrupt:
            assert closure.calls < 600
        status = run.optimizer.status
        assert status.lower_bound <= optimum("total variation") + 1e-7


def test_a_tube_whose_width_is_a_parameter():
    """The best tube leaves out the share of the rows that its price is."""
    target, center, width = torch.linspace(-1, 1, 400).double(), parameter(0.3), parameter(0.1)

    def loss():
        return losses.epsilon_insensitive(center.expand(400), target, width) + 0.2 * width

    UFGM([{"params": [center]}, {"params": [width], "projection": prox.Box(0, 9)}]).minimize(
        Counted(loss)
    )
    assert width.item() == pytest.approx(0.8, abs=0.01)


def test_a_network_with_named_kinks_is_called_nonconvex():
    torch.manual_seed(0)
    X, y = map(torch.tensor, classification(rows=200))
    first, second = torch.nn.Linear(8, 6).double(), torch.nn.Linear(6, 1).double()
    optimizer = UFGM([*first.parameters(), *second.parameters()], prox=prox.Ridge(1e-3))
    status, said = said_by(
        optimizer, lambda: losses.hinge(second(nonsmooth.relu(first(X)))[:, 0], y), 500
    )
    assert status.gap == status.estimated_gap == np.inf and status.objective < 0.3
    assert "not convex" in status.reason and "gradient" not in said
