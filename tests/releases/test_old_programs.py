"""Programs written for earlier releases keep working, also where a real device would differ."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torch_ufgm import UFGM, TensorBoardMonitor, UFGMWarning, constraints, losses, prox
from torch_ufgm.linear import LinearSVC

from support.problems import Counted

pytestmark = pytest.mark.filterwarnings("ignore")


def problem(rows=400, columns=200):
    torch.manual_seed(0)
    X = torch.randn(rows, columns, dtype=torch.float64)
    y = (X[:, 0] + 0.5 * torch.randn(rows)).sign()
    return X, y, torch.zeros(columns, dtype=torch.float64, requires_grad=True)


def backward_as_on_a_gpu(loss):
    """A device's backward pass runs in a thread of its own."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        pool.submit(loss.backward).result()
    return loss


def test_the_package_imports_with_the_annotations_that_torch_2_6_knows():
    """torch 2.6 takes typing.List[float], but not list[float]: pytorch issue 146594."""
    import subprocess
    import sys

    code = (
        "import types, torch._library.infer_schema as s\n"
        "for k in [k for k in s.SUPPORTED_PARAM_TYPES if type(k) is types.GenericAlias]:\n"
        "    del s.SUPPORTED_PARAM_TYPES[k]\n"
        "import torch_ufgm"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert not done.returncode, done.stderr.splitlines()[-1][:90]


@pytest.mark.parametrize("share", [0.0, 0.2, 0.6, 0.95])
def test_memory_follows_the_data_for_any_mix_of_class_sizes(share):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(1000) < share, 0, rng.integers(1, 20, 1000))
    X = rng.normal(size=(1000, 128)) + rng.normal(size=(20, 128))[y]

    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            out = op(*args, **(kwargs or {}))
            self.entries = max(self.entries, out.numel() if torch.is_tensor(out) else 0)
            return out

    with Largest() as largest:
        LinearSVC(max_iter=2).fit(X, y)
    assert largest.entries <= 4 * X.size


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_rtol_alone_certifies_an_optimum_of_zero(scale, dtype):
    X, y, w = (x.detach().to(dtype) for x in problem(50, 200))
    w.requires_grad_()

    def closure():
        (loss := scale * (X @ w - y).square().sum()).backward()
        return loss

    status = UFGM([w], rtol=1e-4, optimal_value=0.0).minimize(closure, 150)
    assert status.outcome == "certified" and status.objective <= 1e-9 * scale * y @ y


def test_a_very_high_start_does_not_loosen_rtol():
    w = torch.full((3,), 30.0, dtype=torch.float64, requires_grad=True)
    status = UFGM([w], rtol=1e-6, weight_decay=1e-9).minimize(Counted(lambda: w.cosh().sum()))
    assert status.objective == pytest.approx(3, rel=1e-6)


def test_the_monitor_takes_lightnings_writer_on_rank_1(tmp_path, monkeypatch):
    lightning = pytest.importorskip("lightning.pytorch")
    monkeypatch.setattr(lightning.utilities.rank_zero_only, "rank", 1)
    writer = lightning.loggers.TensorBoardLogger(tmp_path).experiment
    assert watched(writer).outcome == "certified"


def watched(writer):
    w = torch.zeros(2, requires_grad=True)
    with TensorBoardMonitor(optimizer := UFGM([w], 1e-3, weight_decay=1.0), writer):
        return optimizer.minimize(Counted(lambda: (w - 1).square().sum()))


def test_the_monitor_takes_a_tensorboardx_writer(tmp_path):
    with pytest.importorskip("tensorboardX").SummaryWriter(str(tmp_path)) as writer:
        watched(writer)
    assert b"ufgm/objective" in next(tmp_path.iterdir()).read_bytes()


class OwnSVC(LinearSVC):
    def __init__(self, C=1.0):
        super().__init__(C=C)


class RequiresC(LinearSVC):
    def __init__(self, C):
        super().__init__(C=C)


@pytest.mark.parametrize("kind", [OwnSVC, RequiresC])
def test_a_version_1_pickle_of_a_subclass_loads_and_refits(kind):
    X, y, _ = problem(40, 3)
    new = ("penalty_weights", "positive", "intercept_scaling", "multi_class")
    state = {k: v for k, v in vars(kind(2.0).fit(X, y)).items() if k not in new}
    model = kind.__new__(kind)
    model.__setstate__(state | {"_format": 1})  # what 0c06c98 pickled
    np.testing.assert_allclose(model.fit(X, y).coef_, state["coef_"])


@pytest.mark.parametrize(
    "extra", [{"smoothing": 0.1}, {"constraint": "none"}, {"l1": prox.L1(1.0)}]
)
def test_a_group_may_keep_the_users_own_keys(extra):
    """0c06c98 took these, and pickled them."""
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    with pytest.warns(UFGMWarning, match="ignores the group key") as caught:
        optimizer = UFGM([{"params": [w], "prox": prox.Ridge(2.0), **extra}])
        optimizer.step(closure := Counted(lambda: (w - 1).square().sum()))
    resumed = UFGM([w], prox=prox.Ridge(2.0))
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.minimize(closure).objective == pytest.approx(1, abs=1e-6) and len(caught) == 1


@pytest.mark.parametrize("how", ["vectorize", "forward"])
def test_the_losses_still_work_under_other_modes_of_autograd(how):
    import torch.autograd.forward_ad as fw

    X, y, w = problem()

    def closure():
        f = lambda w: losses.hinge(X @ w, y, reduction="sum")  # noqa: E731
        if how == "forward":
            with fw.dual_level():
                f(fw.make_dual(w, torch.ones_like(w)))
        w.grad = torch.autograd.functional.jacobian(f, w, vectorize=how == "vectorize")
        return f(w).detach()

    assert UFGM([w], prox=prox.Ridge(10.0)).minimize(closure, 50).objective < len(y) / 2


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="new in torch 2.9")
def test_a_step_leaves_tf32_under_the_global_switch():
    backends, w = torch.backends, torch.ones(2, requires_grad=True)
    try:
        backends.fp32_precision = "tf32"
        UFGM([w]).step(lambda: ((loss := w.square().sum()).backward(), loss)[1])
        backends.fp32_precision = "ieee"
        assert backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        backends.fp32_precision = "none"
        backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"


def test_an_exported_loss_needs_only_torch():
    class Model(torch.nn.Linear):
        def forward(self, x, y):
            return losses.pinball(super().forward(x), y)

    torch.manual_seed(0)
    program = torch.export.export(Model(3, 1), (torch.randn(4, 3), torch.randn(4, 1)))
    assert not [node.target for node in program.graph.nodes if "torch_ufgm" in str(node.target)]


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_kink_has_its_own_gradient_on_a_device_thread(reentrant):
    ends = []
    for wrap in (lambda f, w: f(w), lambda f, w: checkpoint(f, w, use_reentrant=reentrant)):
        X, y, w = problem()
        optimizer = UFGM([w], prox=prox.Ridge(10.0), rtol=1e-4)

        def closure(X=X, y=y, w=w, wrap=wrap):
            return backward_as_on_a_gpu(wrap(lambda w: losses.hinge(X @ w, y, reduction="sum"), w))

        status = optimizer.minimize(closure, 300)
        ends.append((status.outcome.value, status.evaluations))
    assert ends[1] == ends[0]


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_constraint_works_on_a_device_thread(reentrant):
    X, y, w = problem(20, 5)

    def loss_of(w):
        return constraints.at_most(w.sum(), -1.0) + (X @ w - y).square().sum()

    UFGM([w]).minimize(
        lambda: backward_as_on_a_gpu(checkpoint(loss_of, w, use_reentrant=reentrant))
    )
    assert w.sum().item() == pytest.approx(-1, abs=1e-5)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="new in torch 2.8")
def test_the_kink_ops_are_kept_out_of_cuda_graphs():
    """Their Python bodies hold state, and a replayed graph runs no Python."""
    ops = torch.ops.torch_ufgm.kink.default, torch.ops.torch_ufgm.kink_gradient.default
    assert all(torch.Tag.cudagraph_unsafe in op.tags for op in ops)


def test_pinball_takes_a_quantile_for_each_column():
    torch.manual_seed(0)
    predicted, target, q = torch.randn(50, 3), torch.randn(50, 3), torch.tensor([0.1, 0.5, 0.9])
    expected = torch.maximum(q * (target - predicted), (q - 1) * (target - predicted)).mean()
    torch.testing.assert_close(losses.pinball(predicted, target, quantile=q), expected)
