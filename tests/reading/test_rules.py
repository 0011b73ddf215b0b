"""Whatever the rules claim for an operation holds for torch's own values and gradients."""

from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F

from reading.draws import MASKED, OTHERS, SPELT, Draw
from reading.problem import C, X, explained, squares
from torch_ufgm.method.oracle.call import CallRecord, Mode
from torch_ufgm.method.oracle.constraint_rows import ConstraintRows
from torch_ufgm.method.oracle.multipliers import Multipliers
from torch_ufgm.reading.graph import Graph, Parameters, edge_of, operation
from torch_ufgm.reading.reading import Reading
from torch_ufgm.reading.rules.curvature import Curvatures
from torch_ufgm.reading.rules.forms import UNKNOWN
from torch_ufgm.reading.rules.operations import KNOWN
from torch_ufgm.reading.watching.namer import Namer
from torch_ufgm.reading.watching.recorder import recording

OPERATIONS = SPELT | MASKED | OTHERS
A = X[:12] / 3
SEEDS = 24
# These draw among many functions, or seldom have a curvature, so they get this many times more.
MORE_SEEDS = dict.fromkeys(
    ("move", "in part", "matmul", "pow", "xlogy", "with logits", "binary_cross_entropy"), 5
)

# What an operation is applied to: one tensor with each curvature and sign.
OPERANDS = (
    *(lambda w: 1 * w, lambda w: A @ w, lambda w: A @ w, lambda w: A @ w + 9),
    *(lambda w: (A @ w).square(), lambda w: (A @ w).abs(), lambda w: (A @ w).exp() - 1),
    *(lambda w: (A @ w).exp(), lambda w: -(A @ w).abs(), lambda w: 9 - (A @ w).square()),
)
# What is applied to its result. These are the functions whose rules read more than a curvature.
OUTER = (
    *(torch.clone, torch.clone, torch.clone, torch.clone, torch.square, torch.abs, torch.log),
    *(torch.sqrt, torch.log1p, lambda u: (1 - u).log(), lambda u: u.sum().log()),
)


def composed(name, seed):
    def function(w):
        draw = Draw(seed)
        return draw(*OUTER)(OPERATIONS[name](draw(*OPERANDS)(w), draw))

    return function


class Answer(NamedTuple):
    values: torch.Tensor
    gradient: torch.Tensor  # of their sum with positive ``weights_for`` them


def weights_for(values):
    return torch.linspace(1, 2, values.numel()).double().view(values.shape)


def answer(values, w):
    w.grad = None
    (weights_for(values) * values).sum().backward()
    return Answer(values.detach(), w.grad)


def is_finite(found):
    return found.values.isfinite().all() and found.gradient.isfinite().all()


def assert_same(first, second, seed):
    torch.testing.assert_close(first, second, rtol=1e-6, atol=1e-7, msg=f"seed {seed}")


def assert_form_holds(form, function, seed):
    """On a segment, by its ends' tangents and by its midpoint."""
    a, b = Draw(-seed).tensor(2, 12) * Draw(-seed)(0.3, 1)
    points = [x.clone().requires_grad_() for x in (a, b, (a + b) / 2)]
    start, end, middle = answers = [answer(function(x), x) for x in points]
    if not all(map(is_finite, answers)):
        return
    rounding = 1e-8 * (1 + start.values.abs().sum() + end.values.abs().sum())
    above_middle = (start.values + end.values) / 2 - middle.values
    rise = (weights_for(end.values) * (end.values - start.values)).sum()
    above_tangents = torch.stack([rise - start.gradient @ (b - a), end.gradient @ (b - a) - rise])
    for is_claimed, side in ((form.convex, 1), (form.concave, -1)):
        if is_claimed:
            assert (side * above_middle).min() >= -rounding, (seed, form)
            assert (side * above_tangents).min() >= -rounding, (seed, form)
    assert (form.sign * start.values).min() >= -rounding, (seed, form)


def read(function, w):
    """The function's values as the reader sees them, and the forms of their graph."""
    parameters = Parameters([w])
    with recording(Reading(parameters, thorough=True)):
        values = function(w)
    with torch.no_grad():
        return values, Curvatures(Graph([edge_of(values)], parameters), thorough=True)


def runs_in_torch(function, w):
    try:
        return is_finite(answer(function(w), w))
    except (RuntimeError, TypeError):  # not every draw of arguments is valid
        return False


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_rule_claims_only_what_is_true(name):
    claims = 0
    for seed in range(SEEDS * MORE_SEEDS.get(name, 1)):
        function = composed(name, seed)
        w = Draw(seed).tensor(12).requires_grad_()
        if not runs_in_torch(function, w):
            continue
        values, curvatures = read(function, w)
        form = curvatures.forms.get(values.grad_fn, UNKNOWN)  # a constant may overwrite it all
        assert_same(values.detach(), function(w).detach(), seed)
        if not curvatures.assumed_affine:  # the tests of a run judge those
            assert_form_holds(form, function, seed)
            claims += form.has_curvature
    assert claims or name == "pow, base"


def test_the_draws_reach_every_rule():
    reached = set()
    w = Draw(0).tensor(12).requires_grad_()
    for name, function in OPERATIONS.items():
        for seed in range(SEEDS * MORE_SEEDS.get(name, 1)):
            if runs_in_torch(lambda w, seed=seed, f=function: f(A @ w + 9, Draw(seed)), w):
                values = function(A @ w + 9, Draw(seed))
                reached.update(map(operation, Graph([edge_of(values)], Parameters([w])).order))
    # Torch makes these nodes only in some versions, or on some devices.
    assert KNOWN - reached <= {"Alias", "IndexPutImpl", "Linear", "Norm", "ReshapeAlias"}


@pytest.mark.parametrize("name", SPELT | MASKED)
def test_a_named_spelling_has_torchs_values_and_gradients(name):
    """With hardly any smoothing, the multipliers away from a kink are its gradient."""
    named = 0
    for seed in range(SEEDS):

        def function(w, seed=seed):
            return OPERATIONS[name](A @ w, Draw(seed))

        w = Draw(-seed).tensor(12).requires_grad_()
        if not runs_in_torch(function, w):
            continue
        expected = answer(function(w), w)
        reading = Reading(Parameters([w]), thorough=True)
        with recording(reading):
            assert_same(answer(function(w), w), expected, seed)
        record = CallRecord(Multipliers(ConstraintRows()), w.detach())
        record.multipliers.scale_sigma(1e7)
        with record.recording(Mode.SMOOTHED), Namer(reading.losses.sites, [w]):
            assert_same(answer(function(w), w), expected, seed)
        named += len(record.arguments)
    assert named


INDEX = torch.arange(12) % 3
ONES = torch.ones(12).double()
MIXED = torch.tensor([1.0, -3.0, 0.5]).double()

NOT_CONVEX = {
    "cat's dim as the constant": lambda w: torch.cat([w.exp(), -9 * C], 0).sum().square(),
    "stack's dim": lambda w: torch.stack([w.exp(), -9 * C], 1).sum(1).square().sum(),
    "scatter's dim": lambda w: w.exp().scatter(0, INDEX[:1], -99.0).sum().square(),
    "index_add, alpha": lambda w: (0 * C).index_add(0, INDEX, w.exp(), alpha=-1).sum(),
    "softplus, beta": lambda w: F.softplus(w, beta=-1).sum(),
    "softplus, threshold": lambda w: F.softplus(w, threshold=1).sum(),
    "div, rounding_mode": lambda w: torch.div(w, 0.5, rounding_mode="floor").sum(),
    "bce, weight": lambda w: F.binary_cross_entropy_with_logits(w, ONES, weight=C - 1.5),
    "bce, pos_weight": lambda w: F.binary_cross_entropy_with_logits(w, -ONES, pos_weight=3 * ONES),
    "nll, weight": lambda w: F.cross_entropy(w.view(4, 3), INDEX[:4], MIXED, reduction="sum"),
    "multi_margin, weight": lambda w: F.multi_margin_loss(w.view(4, 3), INDEX[:4], weight=MIXED),
    "complex exp": lambda w: (1j * w).exp().sum().abs(),
    "complex square": lambda w: torch.complex(w[:6], w[6:]).square().sum().abs(),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
@pytest.mark.filterwarnings("ignore::torch_ufgm.UFGMWarning")
def test_no_ridge_is_taken_from_beside_a_term_that_is_not_convex(name):
    assert "a ridge of" not in explained(lambda w: squares(w) / 60 + w @ w + NOT_CONVEX[name](w))
