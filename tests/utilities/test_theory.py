"""The paper's complexity bounds: their constants, and runs that stay within them."""

import math

import numpy as np
import pytest

from torch_ufgm import UFGM, theory

from support.problems import Counted, parameter


def test_the_papers_constants_for_two_terms():
    M, L, eps, xi = 3.0, 7.0, 0.01, 2.0
    expected = 8 * (M / eps) ** 2 * xi + 4 * math.sqrt(L * xi / eps)
    assert theory.sum_bound([(M, 0), (L, 1)], eps, xi) == pytest.approx(expected, rel=1e-12)
    assert theory.single_term_bound(M, 0, eps, xi) == pytest.approx(8 * (M / eps) ** 2 * xi)
    assert theory.single_term_bound(L, 1, eps, xi) == pytest.approx(4 * math.sqrt(L * xi / eps))


def test_the_implicit_bound_solves_its_equation():
    terms, eps, xi = [(3.0, 0), (50.0, 0.4), (900.0, 1)], 0.5, 2.0
    K = theory.implicit_bound(terms, eps, xi) / 5
    summands = [
        3 ** ((1 - v) / (1 + v)) * (M / eps) ** (2 / (1 + v)) * xi * K ** (-(1 + 3 * v) / (1 + v))
        for M, v in terms
    ]
    assert sum(summands) == pytest.approx(1)
    assert theory.implicit_bound(terms, eps, 0) == 0


@pytest.mark.parametrize("rate", [theory.implicit_bound, theory.conjectured_rate])
@pytest.mark.parametrize("nu", [0, 0.5, 1])
def test_splitting_a_term_changes_neither_sharper_rate(rate, nu):
    assert rate([(2.0, nu)] * 5, 0.1, 3) == pytest.approx(rate([(10.0, nu)], 0.1, 3))


def test_growth_makes_a_smooth_term_logarithmic():
    per_restart = 4 * math.sqrt(2 * 50 / 2) + 1
    assert theory.growth_bound([(50, 1)], 2**-10, 2, 2, 1) == pytest.approx(10 * per_restart)


@pytest.mark.parametrize("terms", [[], [(-1, 0)], [(1, 1.5)]])
def test_invalid_terms(terms):
    with pytest.raises(ValueError, match=r"terms|M|nu"):
        theory.sum_bound(terms, 1, 1)


# In one dimension c|x|^(1+nu)/(1+nu) is (2^(1-nu) c, nu)-Hölder smooth. The first is (|x| + x²)/2.
SUMS = [[(0.5, 0), (1, 1)], [(0.02, 0), (1, 0.5), (4, 1)], [(1, 0.3), (2, 0.8), (1, 1)]]


def run(summands, start, steps, **options):
    x = parameter([start])
    closure = Counted(lambda: sum(c * x.abs() ** (1 + nu) / (1 + nu) for c, nu in summands).sum())
    first = closure().item()
    optimizer = UFGM([x], L0=1, **options)
    return first, np.array([optimizer.step(closure).item() for _ in range(steps)])


def holder(summands):
    return [(2 ** (1 - nu) * c, nu) for c, nu in summands]


@pytest.mark.parametrize("summands", SUMS)
@pytest.mark.parametrize("memory", [0, "auto"])
def test_runs_stay_within_theorems_1_1_and_1_3(summands, memory):
    eps, start = 0.1, 0.9
    bounds = [
        f(holder(summands), eps, start**2 / 2) for f in (theory.sum_bound, theory.implicit_bound)
    ]
    due = math.ceil(min(bounds))
    _, values = run(summands, start, due + 30, eps=eps, memory=memory, restart=False)
    assert values[due - 1 :].max() <= eps


@pytest.mark.parametrize("summands", SUMS)
def test_runs_stay_within_theorem_1_2(summands):
    mu, eps = summands[-1][0], 1e-3  # the quadratic term gives F ≥ mu ξ
    gap, values = run(summands, 3.0, 200, eps=eps, memory=0, optimal_value=0)
    assert values.min() <= eps
    assert (values <= eps).argmax() + 1 <= theory.growth_bound(holder(summands), eps, mu, 2, gap)
