"""Runs the package on a simulated accelerator, and prints what crossed to and from the host.

Registering the device changes torch for the whole process, so this is a script.
"""

import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.utils._pytree import tree_leaves
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torch_ufgm import UFGM, constraints, losses, nonsmooth, prox

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from support.operators import CASES, SHAPE
from support.problems import Counted
from support.reading import hidden_errors

_setup_privateuseone_for_python_backend("accel")
torch.accel.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.set_num_threads(1)
aten, DEVICE = torch.ops.aten, torch.device("accel:0")
has_float64 = [True]  # Apple's device has none
# This thread stands in for the engine's own, which a device written in Python does not suit.
BACKWARD = ThreadPoolExecutor(
    1, initializer=torch.autograd.set_multithreading_enabled, initargs=[False]
)
traffic = {"syncs": 0, "largest": 0}
WAITS = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)
DECOMPOSITIONS = ("linalg_svd", "linalg_eigh")  # these wait too


def run_engine_in_thread(*arguments, **options):
    """As on a GPU, in a thread that shares none of the caller's thread-local variables.

    It takes the place of the engine's entry, which lies below any function mode. So the reader sees
    the call to ``backward``.
    """
    return BACKWARD.submit(run_engine, *arguments, **options).result()


run_engine = torch.autograd._engine_run_backward
torch.autograd._engine_run_backward = run_engine_in_thread


def transfer(tensor, waits):
    traffic["syncs"] += waits
    traffic["largest"] = max(traffic["largest"], tensor.numel())


def mapped(value, rule):
    """With ``rule`` applied to each tensor. torch's own tree_map would take most of the time."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(part, rule) for part in value])
    return rule(value) if isinstance(value, torch.Tensor) else value


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, data):
        if data.dtype == torch.float64 and not has_float64[0]:
            raise TypeError("this device has no float64")
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **layout
        )
        self.data_on_host = data
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = []
        mapped((args, list(kwargs.values())), tensors.append)
        strays = [t for t in tensors if not isinstance(t, cls) and t.ndim]
        leaving = kwargs.get("device") is not None and kwargs.pop("device").type == "cpu"
        if op is aten.copy_.default and strays:
            non_blocking = args[2:] == (True,) and isinstance(args[0], cls)
            transfer(args[1], waits=not non_blocking)
        elif strays:
            raise RuntimeError(f"{op} mixes a CPU tensor with the device's")
        elif leaving:
            transfer(args[0], waits=True)
        traffic["syncs"] += op in WAITS or op.__name__.lstrip("_").startswith(DECOMPOSITIONS)
        originals = {id(t.data_on_host): t for t in tensors if isinstance(t, cls)}
        args, values = mapped(
            (args, list(kwargs.values())), lambda t: getattr(t, "data_on_host", t)
        )
        result = op(*args, **dict(zip(kwargs, values, strict=True)))
        if leaving or (op is aten.copy_.default and id(result) not in originals):
            return result
        return mapped(result, lambda t: originals[id(t)] if id(t) in originals else cls(t))


def factory(op):
    def make(*args, **kwargs):
        return OnDevice(op(*args, **{**kwargs, "device": "cpu"}))

    return make


library = torch.library.Library("aten", "IMPL")
for made in (
    aten.empty_strided.default,
    aten.empty.memory_format,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.zeros.default,
):
    library.impl(made, factory(made), "PrivateUse1")


def moved(values):
    return OnDevice(torch.as_tensor(values).clone())


def train(
    op, steps=24, columns=20_000, intercept=True, rows=30, cap=None, loss_of=losses.hinge, **options
):
    rng = np.random.default_rng(0)
    X, y = moved(rng.normal(size=(rows, columns))), moved(np.sign(rng.normal(size=rows)))
    w, b = moved(np.zeros(columns)).requires_grad_(), moved(np.zeros(())).requires_grad_(intercept)
    optimizer = UFGM([{"params": [w], "prox": op}, {"params": [b]}], eps=1e-9, **options)

    def closure():
        loss = loss_of(X @ w + b, y, reduction="sum")
        loss = loss if cap is None else loss + constraints.at_most(w.sum(), cap)
        loss.backward()
        return loss

    traffic.update(syncs=0, largest=0)
    for _ in range(steps):
        assert optimizer.step(closure).device == DEVICE
    state = optimizer.state_dict()
    assert all(t.device == DEVICE for t in tree_leaves(state["state"]))
    optimizer.load_state_dict(state)
    optimizer.step(closure)
    return {"syncs": traffic["syncs"] / optimizer.status.evaluations, "largest": traffic["largest"]}


def operators_and_losses():
    z = torch.tensor(np.random.default_rng(0).normal(size=SHAPE))
    for name, case in CASES.items():
        p = case.op.prox(moved(z), 0.5)
        assert p.device == case.op(p).device == DEVICE, name
        torch.testing.assert_close(p.cpu(), case.op.prox(z, 0.5))
        x, goal = moved(z).requires_grad_(), moved(z.T)
        closure = lambda x=x, goal=goal: ((loss := (x - goal).abs().sum()).backward(), loss)[1]  # noqa: E731
        UFGM([x], prox=case.op).minimize(closure, 10)
    big = torch.tensor(np.random.default_rng(0).normal(size=(250, 250)))
    for loss, *arguments in [
        (losses.hinge, z, z.T.sign(), z[0].abs()),
        (losses.squared_hinge, z, z.T.sign()),
        (losses.multiclass_hinge, z, torch.arange(4)),
        (losses.epsilon_insensitive, z, z.T),
        (losses.pinball, z, z.T),
        (lambda *pair: losses.lp(*pair, p=1.5), z, z.T),
        (losses.largest_eigenvalue, z),
        (losses.largest_eigenvalue, big),
    ]:
        first, *rest = map(moved, arguments)
        value = loss(first.requires_grad_(), *rest)
        value.backward()
        assert first.grad.device == DEVICE
        torch.testing.assert_close(value.detach().cpu(), loss(*arguments))


def activation_checkpointing():
    rng, ends = np.random.default_rng(0), []
    X, y = moved(rng.normal(size=(300, 20))), moved(np.sign(rng.normal(size=300)))

    def loss_of(w):
        return losses.hinge(X @ w, y) + constraints.at_most(w.sum(), -1.0)

    for wrap in (
        loss_of,
        partial(checkpoint, loss_of, use_reentrant=False, preserve_rng_state=False),
    ):
        w = moved(np.zeros(20)).requires_grad_()
        closure = Counted(partial(wrap, w))
        with set_checkpoint_early_stop(False):  # it stops by an exception, which this device loses
            ends.append(UFGM([w], weight_decay=0.1).minimize(closure, 40).objective)
    assert ends[0] == ends[1]


def a_learnt_model():
    """Newton's matrices stay on the device. The problem is a trend filter, which needs them."""
    seen, ends = np.sin(np.arange(40) / 6) + np.random.default_rng(0).normal(size=40) / 5, []
    for place in (torch.tensor, moved):
        x = place(seen).requires_grad_()
        optimizer = UFGM(
            [x], prox=prox.Shift(prox.Ridge(1.0), seen), projection=prox.Box(-0.8, 0.8)
        )
        closure = Counted(lambda x=x: 30 * nonsmooth.abs(x[2:] - 2 * x[1:-1] + x[:-2]).sum())
        ends.append(optimizer.minimize(closure, 250))
    assert ends[0].outcome == ends[1].outcome == "certified", ends


def plain_closures():
    """What is recognised on the host is recognised on the device, and is certified there."""
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(40, 6)), np.sign(rng.normal(size=40))
    cases = {
        "1 kink written as clamp": lambda m, w: m.clamp(min=0).sum() + w @ w,
        "an L1 term": lambda m, w: m.square().sum() + 9 * w.abs().sum(),
        "1 kink written as where": lambda m, w: torch.where(m > 0, m, 0).sum() + w @ w,
        "a group norm": lambda m, w: m.square().sum() + 9 * w.view(3, 2).norm(dim=1).sum(),
    }
    for expected, loss in cases.items():
        texts, ends = [], []
        for place in (torch.tensor, moved):
            A, w = place(labels[:, None] * features), place(np.zeros(6)).requires_grad_()
            optimizer = UFGM([w], eps=1e-4)
            with hidden_errors() as errors:
                ends.append(optimizer.minimize(Counted(lambda: loss(1 - A @ w, w)), 200))  # noqa: B023
            assert not errors, errors[0]
            texts.append(optimizer.explain())
        assert texts[0] == texts[1] and expected in texts[1], texts
        assert ends[1].outcome == "certified", ends
        assert abs(ends[0].objective - ends[1].objective) <= 1e-4, ends


def arange_counts():
    for arguments in [(4,), (1, 5), (1, 9, 2)]:
        assert torch.arange(*arguments, device=DEVICE).tolist() == list(range(*arguments))


def without_float64():
    has_float64[0] = False
    z = torch.tensor(np.random.default_rng(0).normal(size=SHAPE), dtype=torch.float32)
    weights = moved(z.abs())
    given = [
        prox.L1(1.0, weights),
        prox.Box(-weights, weights),
        prox.Affine(moved(torch.ones(1, 16)), [1.0]),
    ]
    for op in [*(case.op for case in CASES.values()), *given]:
        reached = []
        for place in (moved, torch.clone):
            x, goal = place(z).requires_grad_(), place(z.T)

            def closure(x=x, goal=goal):
                (loss := (x - goal).square().sum()).backward()
                return loss.item()

            if place is moved or op not in given:
                reached.append(UFGM([x], eps=1e-2, prox=op).minimize(closure, 30).objective)
        assert abs(reached[0] - reached[-1]) <= 2e-2, op
    has_float64[0] = True


def stochastic(op):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 8, 5)), rng.normal(size=(200, 8))
    y[7, 0] = np.nan
    results = []
    for place in (moved, torch.tensor):
        w = place(np.zeros(5)).requires_grad_()
        optimizer = UFGM([w], prox=op, stochastic=True)
        for step, batch in enumerate([(place(a), place(b)) for a, b in zip(X, y, strict=True)]):
            if step == 1 and place is moved:
                traffic.update(syncs=0, largest=0)
            optimizer.step(
                lambda w=w, batch=batch: (
                    (loss := (batch[0] @ w - batch[1]).square().mean()).backward(),
                    loss,
                )[1]
            )
        if place is moved:
            counted = {"syncs": traffic["syncs"] / 199, "largest": traffic["largest"]}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            assert np.isfinite(optimizer.status.objective)
        assert place is not moved or "skipped" in str(said[0].message)
        results.append(w.detach().cpu())
    torch.testing.assert_close(*results, atol=0.02, rtol=0)
    return counted


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "UFGM ended on its budget")
    warnings.filterwarnings("ignore", "A batch.s loss|The target is large")
    arange_counts()
    plain_closures()
    operators_and_losses()
    activation_checkpointing()
    without_float64()
    a_learnt_model()
    runs = {
        "ridge": train(prox.Ridge(1.0), intercept=False),
        "ridge, intercept": train(prox.Ridge(1.0)),
        "ridge, intercept, long past the end": train(prox.Ridge(1.0), steps=100, columns=2000),
        "ridge, no memory": train(prox.Ridge(1.0), memory=0),
        "no prox": train(None, steps=50),
        "no prox, algorithm 1": train(None, memory=0, restart=False),
        "l1": train(prox.L1(1.0)),
        "l1, no memory": train(prox.L1(1.0), memory=0),
        "box": train(prox.Box(-1e-4, 1e-4), steps=12),
        "simplex": train(prox.Simplex(), steps=12),
        **{
            f"smooth, {type(op).__name__}": train(
                op, 12, 400, rows=200, loss_of=losses.squared_hinge
            )
            for op in (prox.Ridge(1.0), prox.L1(5.0), prox.Box(-0.02, 0.02), prox.Simplex())
        },
        "many kinks": train(prox.Ridge(1.0), steps=12, columns=200, rows=20_000),
        "constraint": train(prox.Ridge(1.0), steps=12, columns=200, cap=-1.0),
        "stochastic": stochastic(None),
        "stochastic, l1": stochastic(prox.L1(0.01)),
        "stochastic, l2 ball": stochastic(prox.L2Ball(0.1)),
        "l1 ball": train(prox.L1Ball(0.5), steps=12),
    }
    print(json.dumps(runs, indent=1))
