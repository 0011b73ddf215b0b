"""One battery for every operator: against cvxpy, by properties, and through UFGM."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ufgm import UFGM, prox

from support.operators import CASES, SHAPE
from support.problems import Counted, parameter, solve

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def sample(seed, scale=2.0, **kind):
    values = scale * np.random.default_rng(seed).normal(size=SHAPE)
    return torch.tensor(values, **kind)


@every_case
@pytest.mark.parametrize("step", [0.3, 4.0])
def test_prox_and_value_match_cvxpy(case, step, device):
    z, x = sample(0, device=device), cp.Variable(SHAPE)
    value, constraints = case.model(x)
    least = solve(step * value + cp.sum_squares(x - z.cpu().numpy()) / 2, constraints)
    before, p = z.clone(), case.op.prox(z, step)
    np.testing.assert_allclose(p.cpu(), x.value, atol=1e-4)
    assert (step * case.op(p) + (p - z).square().sum() / 2).item() == pytest.approx(least, abs=1e-6)
    assert torch.equal(z, before)


@every_case
@pytest.mark.parametrize("scale", [0.1, 2.0, 20.0])
def test_the_jacobian_matches_central_differences(case, scale):
    op, z, step = case.op._moved(sample(0)), sample(4, scale), 0.3
    rows = torch.stack([sample(seed) for seed in range(10, 15)])
    moves = [(op.prox(z + 1e-6 * d, step) - op.prox(z - 1e-6 * d, step)) / 2e-6 for d in rows]
    torch.testing.assert_close(
        op._jacobian(z, step, op.prox(z, step)).between(rows.flatten(1)),
        torch.stack(moves).flatten(1) @ rows.flatten(1).T,
        atol=1e-4,
        rtol=1e-4,
    )


@every_case
def test_properties(case):
    op = case.op
    for seed in range(12):
        scale, step = 10.0 ** (seed % 4 - 2), 10.0 ** (seed % 3 - 1)
        z, u = sample(seed, scale), sample(seed + 50, scale)
        z = z.round() if seed % 5 == 0 else z  # ties and zeros
        p, q = op.prox(z, step), op.prox(u, step)
        assert (p - q).square().sum() <= ((p - q) * (z - u)).sum() + 1e-10  # firmly nonexpansive
        assert step * (op(q) - op(p)) >= ((z - p) * (q - p)).sum() - 1e-9  # optimal
        if op._is_set:
            torch.testing.assert_close(op.prox(p, step), p, atol=1e-12, rtol=1e-12)
            assert op(p) == 0


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_other_dtypes(case, dtype, device):
    z = sample(1, dtype=dtype, device=device)
    p = case.op.prox(z, 0.5)
    assert (p.dtype, p.device, case.op(p).dtype) == (dtype, z.device, dtype)
    assert case.op(p).isfinite()
    tolerance = 100 * torch.finfo(dtype).eps if dtype == torch.float32 else 0.05
    torch.testing.assert_close(
        p.double(), case.op.prox(z.double(), 0.5), atol=tolerance, rtol=tolerance
    )


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_far_point_lands_in_the_domain(case, dtype):
    for seed in range(5):
        assert case.op(case.op.prox(sample(seed, 1e5, dtype=dtype), 1.0)).isfinite()


@every_case
def test_end_to_end(case, device):
    rng = np.random.default_rng(2)
    A, b = rng.normal(size=(40, 16)), 3 * rng.normal(size=40)
    x = cp.Variable(SHAPE)
    value, constraints = case.model(x)
    r = A @ cp.vec(x, order="C") - b
    optimum = solve(cp.norm1(r[:20]) + cp.sum_squares(r[20:]) / 2 + value, constraints)

    x = parameter(rng.normal(size=SHAPE), device=device)
    A, b = torch.tensor(A, device=device), torch.tensor(b, device=device)

    def loss():
        assert case.op(x.detach()).isfinite()
        r = A @ x.flatten() - b
        return r[:20].abs().sum() + r[20:].square().sum() / 2

    status = UFGM([x], eps=1e-5, prox=case.op).minimize(Counted(loss), 800)
    assert status.objective == pytest.approx(optimum, abs=1.1e-5)
    assert status.lower_bound <= optimum + 1e-7
    assert status.outcome == ("certified" if case.certifies else "stalled")


def test_a_set_is_infinite_outside():
    for name, case in CASES.items():
        if case.op._is_set:
            assert case.op(sample(3, 20.0)) == math.inf, name


def test_a_hook_acts_on_each_tensor_unless_joint():
    for op, lengths in [(prox.L2Ball(5), [5, 5]), (prox.Joint(prox.L2Ball(5)), [3, 4])]:
        u, v = parameter([0.0]), parameter([[0.0, 0.0]])
        closure = Counted(lambda u=u, v=v: (u - 30).square().sum() + (v[0, 1] - 40).square())
        assert UFGM([u, v], projection=op).minimize(closure).outcome == "certified"
        assert [u.norm().item(), v.norm().item()] == pytest.approx(lengths, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: prox.Ridge(-1), "lam must not be negative"),
        (lambda: prox.L1(math.nan), "lam must be finite"),
        (lambda: prox.L1(1, weights=[1, -1]), "weights must not be negative"),
        (lambda: prox.ElasticNet(1, -1), "l2 must not be negative"),
        (lambda: prox.L2Norm([1, 2]), "one number"),
        (lambda: prox.GroupLasso(1), "one of dim and groups"),
        (lambda: prox.GroupLasso(1, groups=[0, -1]), "integers from 0"),
        (lambda: prox.GroupLasso(1, groups=[0, 1], weights=[1, 1, 1]), "one per group"),
        (lambda: prox.Box(1, 0), "empty"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), "do not fit"),
        (lambda: prox.Simplex(0), "positive"),
        (lambda: prox.L2Ball(-1), "radius"),
        (lambda: prox.Halfspace([0, 0], 1), "all zero"),
        (lambda: prox.Affine([[1, 1], [2, 2]], [1, 1]), "empty"),
        (lambda: prox.BoxHyperplane(0, 1, [1, 1], 3), "empty"),
        (lambda: prox.Scale(prox.L1(1), -2), "positive"),
        (lambda: prox.Diagonal([1, 0]), "positive"),
    ],
)
def test_invalid_arguments_fail_when_built(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(
    ("hooks", "cause"),
    [
        ({"prox": prox.L1(1, weights=[1, 2])}, "does not fit"),
        ({"prox": prox.Shift(prox.L1(1), torch.ones(3, 3))}, "does not fit"),
        ({"prox": prox.GroupLasso(1, dim=1)}, "does not fit"),
        ({"prox": prox.NuclearNorm(1)}, "needs a matrix"),
        ({"projection": prox.PSDCone()}, "square matrix"),
        ({"projection": prox.Affine([[1, 1]], [1])}, "does not fit"),
        ({"projection": prox.L1(1)}, "not a set"),
        ({"prox": prox.L1}, "call it first"),
        ({"prox": 0.1}, "operator or a function"),
        ({"prox": prox.Box(2, 3), "projection": prox.Box(0, 1)}, "empty"),
        ({"prox": prox.L1(1), "geometry": prox.Entropy()}, "needs a Simplex"),
        ({"prox": prox.L2Norm(1), "geometry": prox.Diagonal([1, 2, 3])}, "separable"),
    ],
)
def test_unfit_hooks_fail_when_attached(hooks, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        UFGM([{"params": [parameter(np.zeros(3))], **hooks}])


def test_operators_are_immutable():
    weights = torch.ones(2)
    op = prox.L1(1.0, weights)
    weights.zero_()
    assert op(torch.ones(2)) == 2
    with pytest.raises(AttributeError, match="put a new one"):
        op.lam = 2.0


@pytest.mark.parametrize("memory", ["auto", 0])
def test_entropy_solves_a_matrix_game(memory, device):
    payoff = np.random.default_rng(3).normal(size=(20, 30))
    x = cp.Variable(30, nonneg=True)
    value = solve(cp.max(payoff @ x), [cp.sum(x) == 1])
    x, payoff = parameter(np.eye(30)[0], device=device), torch.tensor(payoff, device=device)
    eps = 1e-6 if memory else 2e-2
    optimizer = UFGM([{"params": [x], "geometry": prox.Entropy()}], eps=eps, memory=memory)
    status = optimizer.minimize(Counted(lambda: (payoff @ x).max()), 600 if memory else 20_000)
    assert status.outcome == "certified"
    assert status.lower_bound - 1e-9 <= value <= status.objective + 1e-9
    assert x.min() >= 0
    assert x.sum().item() == pytest.approx(1)


def test_a_diagonal_metric_undoes_bad_scaling():
    curvature = torch.logspace(-3, 3, 200, dtype=torch.float64)
    x = parameter(np.zeros(200))
    group = {"params": [x], "geometry": prox.Diagonal(curvature)}
    closure = Counted(lambda: (curvature * (x - 1).square()).sum())
    assert UFGM([group], optimal_value=0).minimize(closure, 100).outcome == "certified"
