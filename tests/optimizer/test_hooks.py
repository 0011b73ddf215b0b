"""The ``prox`` and ``projection`` hooks, built in and the user's own."""

import math

import numpy as np
import pytest

from torch_ufgm import UFGMWarning, prox

from support.problems import SVM, Counted, svm_optimum


@pytest.mark.parametrize(("memory", "eps"), [("auto", 1e-6), ("auto", 1e-2), (0, 1e-2), (4, 1e-2)])
def test_l1_ends_with_exact_zeros(memory, eps):
    svm, (optimum, w) = SVM(prox.L1(6.0), memory=memory, eps=eps), svm_optimum(l1=6.0, l2=0.0)
    assert svm.minimize(10_000).objective == pytest.approx(optimum, abs=3 * eps)
    assert (abs(w) < 1e-7).sum() >= 3
    np.testing.assert_array_equal(svm.w == 0, abs(w) < 1e-7)


@pytest.mark.parametrize("memory", [0, "auto"])
@pytest.mark.parametrize("box", [prox.Box(-0.3, 0.3), lambda z: z.clamp_(-0.3, 0.3)])
def test_every_call_is_feasible_even_from_an_infeasible_start(box, memory):
    svm = SVM(projection=box, memory=memory)
    svm.w.data.fill_(5.0)

    def loss():
        assert svm.w.abs().max() <= 0.3
        return svm.loss()

    svm.closure = Counted(loss)
    assert svm.steps(200).optimizer.status.objective == pytest.approx(
        svm_optimum(bound=0.3)[0], 1e-3
    )


def soft(z, step):
    return z.sign() * (z.abs() - 2 * step).clamp_min(0)


class OwnL1:
    prox = staticmethod(soft)

    def __call__(self, x):
        return 2 * x.abs().sum()


def test_an_own_operator_is_as_fast_as_the_built_in():
    status = SVM(OwnL1()).minimize()
    assert status.objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0)[0], abs=1e-6)
    assert status.evaluations <= SVM(prox.L1(2.0)).minimize().evaluations + 60  # it has no proof


@pytest.mark.parametrize(("memory", "accuracy"), [("auto", 1e-6), (0, 3e-2)])
def test_a_bare_prox_converges_with_one_warning(memory, accuracy):
    svm = SVM(soft, memory=memory, eps=accuracy)
    with pytest.warns(UFGMWarning, match="no value.*prox.Custom") as caught:
        status = svm.minimize(10_000)
    assert len(caught) == 1
    assert (status.outcome, status.gap) == ("stalled", math.inf)
    objective = (svm.loss() + 2 * svm.w.abs().sum()).item()
    assert objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0)[0], abs=accuracy)


def test_an_indicator_that_rounding_makes_infinite_still_converges():
    ball = prox.Custom(
        lambda z, step: z / z.norm().clamp_min(1), lambda x: 0.0 if x.norm() < 1 else math.inf
    )
    svm, reference = SVM(ball), SVM(prox.L2Ball(1.0))
    with pytest.warns(UFGMWarning, match="no value"):
        svm.minimize()
    assert svm.loss().item() == pytest.approx(reference.minimize().objective, abs=1e-5)


def test_a_value_that_contradicts_its_prox_is_refused():
    with pytest.raises(ValueError, match="different functions"):
        SVM(prox.Custom(soft, lambda x: x.abs().sum())).steps(1)


def test_both_keys_give_the_prox_of_the_sum_or_an_error():
    status = SVM(prox.L1(2.0), projection=prox.Box(-0.5, 0.5)).minimize()
    assert status.outcome == "certified"
    assert status.objective == pytest.approx(svm_optimum(l1=2.0, l2=0.0, bound=0.5)[0], abs=1e-6)
    for domain in (prox.L2Ball(), prox.Simplex(), lambda z: z.clamp_min(0)):
        with pytest.raises(ValueError, match="not one followed by the other"):
            SVM(prox.L1(2.0), projection=domain)
