"""The losses on scores and labels, against their formulas."""

from functools import partial

import numpy as np
import pytest
import torch

from torch_ufgm import losses

SCORES = np.array([1.0, -1.0, 0.5, 0.0, -2.0, 1.5])  # several on kinks
LABELS = np.array([1.0, -1.0, 1.0, -1.0, 1.0, 1.0])
FORMULAS = {
    "hinge": (losses.hinge, lambda s, y: np.maximum(0, 1 - y * s)),
    "squared hinge": (losses.squared_hinge, lambda s, y: np.maximum(0, 1 - y * s) ** 2),
    "tube": (
        partial(losses.epsilon_insensitive, epsilon=0.5),
        lambda s, y: np.maximum(0, abs(y - s) - 0.5),
    ),
    "pinball": (
        partial(losses.pinball, quantile=0.8),
        lambda s, y: np.where(y > s, 0.8 * (y - s), 0.2 * (s - y)),
    ),
    **{
        f"l{p}": (partial(losses.lp, p=p), lambda s, y, p=p: abs(y - s) ** p)
        for p in (1, 1.01, 1.5, 2)
    },
}
every_loss = pytest.mark.parametrize(("loss", "formula"), FORMULAS.values(), ids=FORMULAS)


def assert_subgradient(function, x):
    value = function(x.requires_grad_())
    (gradient,) = torch.autograd.grad(value, x)
    assert gradient.isfinite().all()
    torch.manual_seed(0)
    for scale in (1e-4, 1.0):
        for _ in range(10):
            move = scale * torch.randn_like(x)
            assert function(x + move) >= value + (gradient * move).sum() - 1e-11


@every_loss
def test_values_weights_and_reductions(loss, formula, device):
    weights, expected = np.arange(6.0), formula(SCORES, LABELS)
    s, y, w = (torch.tensor(a, device=device) for a in (SCORES, LABELS, weights))
    np.testing.assert_allclose(loss(s, y, reduction="none").cpu(), expected)
    assert loss(s, y).item() == pytest.approx(expected.mean())
    assert loss(s, y, weight=w, reduction="sum").item() == pytest.approx(weights @ expected)
    assert loss(s, y, weight=w).item() == pytest.approx(np.average(expected, weights=weights))
    assert_subgradient(lambda x: loss(x, y), s)


@every_loss
def test_bad_input(loss, formula):
    s, y = torch.tensor(SCORES), torch.tensor(LABELS)
    for arguments, options, cause in [
        ((s[:, None], y), {}, "broadcasting"),
        ((s, y), {"weight": -s}, "negative"),
        ((s, y), {"weight": s[:2]}, "does not fit"),
        ((s, y), {"reduction": "max"}, "reduction"),
    ]:
        with pytest.raises(ValueError, match=cause):
            loss(*arguments, **options)


@pytest.mark.parametrize("labels", [[0, 1], [1, 2], [False, True], [0.0, 1.0]])
def test_hinge_refuses_other_labels(labels):
    with pytest.raises(ValueError, match=r"-1 or \+1"):
        losses.hinge(torch.zeros(2), torch.tensor(labels))


def test_labels_are_checked_again_after_an_edit():
    y = torch.tensor([1, -1])
    assert losses.hinge(torch.zeros(2), y) == 1
    with pytest.raises(ValueError, match=r"-1 or \+1"):
        losses.hinge(torch.zeros(2), y.clamp_(min=0))


def test_multiclass_hinge(device):
    scores = torch.tensor([[2.0, 1, 1], [0, 0, 0], [1, 3, -1]], dtype=torch.float64, device=device)
    classes = torch.tensor([0, 1, 2], device=device)
    assert losses.multiclass_hinge(scores, classes, reduction="none").tolist() == [0, 1, 5]
    assert_subgradient(lambda x: losses.multiclass_hinge(x, classes), scores)
    with pytest.raises(ValueError, match="0 to 2"):
        losses.multiclass_hinge(scores, classes + 1)
