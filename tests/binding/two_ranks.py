"""What each of two gloo ranks does. ``test_distributed.py`` launches it with torchrun."""

import datetime
import gc
import math
import sys
import warnings
from functools import cache
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed._composable import replicate
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_ufgm import UFGM, constraints, losses, prox

# Run as a script, this file needs tests/ on the path.
sys.path.insert(0, str(Path(__file__).parents[1]))
from support.paths import FIXTURES
from support.problems import Counted, classification

SHARDS = torch.__version__ >= "2.7"  # before that, FSDP2 does not run on the CPU
X, y = map(torch.tensor, classification())
TARGETS = torch.stack([y, X[:, 4].sign() * y, -y], 1)  # three outputs shard unevenly
ALONE = {"process_group": None}  # spares a reference run the search for a wrapper


class Job:
    def __init__(self, wrap=None, op=None, outputs=3, rows=None, nan_at=(), **options):
        self.linear = torch.nn.Linear(8, outputs, dtype=torch.float64)
        for p in self.linear.parameters():
            p.data.zero_()
        self.model = wrap(self.linear) if wrap else self.linear
        self.rows = rows or (slice(dist.get_rank(), None, 2) if wrap else slice(None))
        self.outputs, self.nan_at = outputs, nan_at
        op = op or prox.Ridge(0.05)
        groups = [{"params": [self.linear.weight], "prox": op}, {"params": [self.linear.bias]}]
        options |= {} if wrap or rows else ALONE
        self.optimizer = UFGM(groups, eps=1e-10, **options)
        self.closure = Counted(self.loss)

    def loss(self):
        loss = losses.hinge(self.model(X[self.rows]), TARGETS[self.rows, : self.outputs])
        return loss + math.nan if self.closure.calls in self.nan_at else loss

    def minimize(self):
        return self.optimizer.minimize(self.closure, 3000)

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self

    def weight(self):
        weight = self.linear.weight.detach()
        return weight.full_tensor() if hasattr(weight, "full_tensor") else weight


def gathered(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def equals_one_process(wrap):
    nan_at = (2, 5, 6) if dist.get_rank() == 1 else ()
    for problem, trouble in [
        ({"outputs": 1}, {}),
        ({}, {"nan_at": nan_at}),
        ({"op": prox.ElasticNet(0.01, 0.05)}, {}),
    ]:
        single, shared = Job(**problem), Job(wrap, **problem, **trouble)
        expected, status = single.minimize(), shared.minimize()
        assert status.outcome == expected.outcome == "certified", (status, expected)
        assert status.objective == pytest.approx(expected.objective, abs=1e-9)
        torch.testing.assert_close(shared.weight(), single.weight(), atol=1e-6, rtol=0)
        assert gathered(status) == [status, status]
    exact = {"memory": 0, "restart": False, "L0": 1}
    torch.testing.assert_close(
        Job(wrap, **exact).steps(20).weight(), Job(**exact).steps(20).weight()
    )


def states(job):
    return dict(zip(("model", "optim"), get_state_dict(job.model, job.optimizer), strict=True))


def load(job, folder):
    dcp.load(state := states(job), checkpoint_id=folder)
    set_state_dict(
        job.model, job.optimizer, model_state_dict=state["model"], optim_state_dict=state["optim"]
    )


def checkpoints(wrap, folder):
    job, fresh = Job(wrap).steps(6), Job(wrap)
    dcp.save(states(job), checkpoint_id=folder)
    load(fresh, folder)
    assert torch.equal(fresh.steps(6).weight(), job.steps(6).weight())


class Wide(Job):
    """More kinks and more unknowns than the memory has cuts; perhaps a smooth loss, or a cap."""

    def __init__(self, wrap=None, kind="hinge", **options):
        torch.manual_seed(0)
        self.X, self.kind = torch.randn(400, 60, dtype=torch.float64), kind
        self.y = (self.X[:, :3] + torch.randn(400, 3)).sign()
        self.linear = torch.nn.Linear(60, 3, dtype=torch.float64)
        self.model = wrap(self.linear) if wrap else self.linear
        self.rows = slice(dist.get_rank(), None, 2) if wrap else slice(None)
        op = prox.L1(0.01) if kind == "smooth" else prox.Ridge(0.05)
        groups = [{"params": [self.linear.weight], "prox": op}, {"params": [self.linear.bias]}]
        self.optimizer, self.closure = UFGM(groups, eps=1e-7, **options), Counted(self.loss)

    def loss(self):
        scores, y = self.model(self.X[self.rows]), self.y[self.rows]
        if self.kind == "smooth":
            return torch.nn.functional.softplus(-y * scores).mean()
        return losses.hinge(scores, y) + (
            constraints.at_most(scores, 1.5) if self.kind == "capped" else 0
        )


@cache
def alone(kind):
    return Wide(kind=kind, **ALONE).minimize()


def curvature_and_multipliers(wrap):
    for kind in ("smooth", "hinge", "capped"):
        expected, status = alone(kind), Wide(wrap, kind).minimize()
        assert status.outcome == expected.outcome == "certified", (status, expected)
        assert status.objective == pytest.approx(expected.objective, abs=2e-7)
        assert gathered(status) == [status, status]
    job, own, foreign = Wide(wrap).steps(8), Wide(wrap), Wide(wrap)
    for fresh in (own, foreign):
        fresh.model.load_state_dict(job.model.state_dict())
        state = job.optimizer.state_dict()
        if fresh is foreign:  # as when only the first rank saves
            state["param_groups"] = gathered(state["param_groups"])[0]
        fresh.optimizer.load_state_dict(state)
    assert torch.equal(own.steps(8).weight(), job.steps(8).weight())
    for status in (foreign.minimize(), job.minimize()):
        assert status.outcome == "certified" and gathered(status) == [status, status]
        assert status.objective == pytest.approx(alone("hinge").objective, abs=2e-7)


def what_a_release_saved(commit):
    own, sharded = Wide(DistributedDataParallel, "capped", memory=16), Wide(fully_shard, memory=16)
    saved = torch.load(FIXTURES / f"rank_{dist.get_rank()}_{commit}.pt")
    own.model.load_state_dict(saved["model"])
    own.optimizer.load_state_dict(saved["optimizer"])
    load(sharded, FIXTURES / f"sharded_{commit}")
    for job in (own, sharded):
        before = job.optimizer.status
        status = job.steps(40).optimizer.status
        assert (
            status.iteration == 48 and status.evaluations == before.evaluations + job.closure.calls
        )
        best = alone(job.kind).objective
        assert status.lower_bound <= best and status.objective == pytest.approx(best, rel=1e-2)


def independent_optimizers():
    status = Job(rows=slice(20 + 20 * dist.get_rank()), outputs=1).minimize()
    first, second = gathered(status)
    assert first.outcome == second.outcome == "certified"
    assert first.objective != second.objective


def hidden_wrappers():
    def by_hand(linear):
        for p in linear.parameters():
            p.register_post_accumulate_grad_hook(lambda p: dist.all_reduce(p.grad.div_(2)))
        return linear

    def frozen(linear):
        model = DistributedDataParallel(linear)
        gc.freeze()
        return model

    expected = Job(outputs=1).minimize()
    for wrap in (replicate, by_hand, frozen):
        status = Job(wrap, outputs=1).minimize()
        assert status.objective == pytest.approx(expected.objective, abs=1e-9)
        assert gathered(status) == [status, status]
    gc.unfreeze()
    job = Job(rows=slice(20 + 20 * dist.get_rank()), outputs=1)  # it talks, and shares nothing
    job.optimizer.step(
        lambda: (dist.barrier() if not job.closure.calls else None, job.closure())[1]
    )
    assert job.minimize().outcome == "certified"


def minibatches(wrap):
    """Each rank has half of every batch, and one of them has a bad row."""
    weights = []
    for job in (Job(op=prox.L1(0.01)), Job(wrap, op=prox.L1(0.01))):
        first = dist.get_rank() if job.rows.step else 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for step in range(120):
                start = 12 * (step % 5)
                job.rows = slice(start + (job.rows.step == 2) * first, start + 12, job.rows.step)
                job.optimizer.step(
                    lambda job=job, bad=step == 50 and first: (
                        job.closure() if not bad else Counted(lambda: job.loss() * math.nan)()
                    )
                )
        weights.append(job.weight())
        assert job.optimizer.status.evaluations < 150
    torch.testing.assert_close(*weights)


def refusals():
    with pytest.raises(ValueError, match="one shard at a time"):
        Job(fully_shard, op=prox.L2Norm(1.0))
    job = Job(DistributedDataParallel)
    with pytest.raises(RuntimeError, match="differ between ranks"), job.model.no_sync():
        job.steps(1)


def a_forward_pass_between_steps_changes_nothing():
    job = Job(fully_shard)
    for _ in range(8):
        with torch.no_grad():
            job.model(X)
        job.steps(1)
    assert torch.equal(job.weight(), Job(fully_shard).steps(8).weight())


def the_memory_is_sharded():
    state = Job(fully_shard).steps(2).optimizer.state_dict()["state"][0]
    assert gathered(state["cuts"].to_local().shape[0]) == [2, 1]


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    for wrapper in (DistributedDataParallel, fully_shard)[: 1 + SHARDS]:
        equals_one_process(wrapper)
        curvature_and_multipliers(wrapper)
        minibatches(wrapper)
        checkpoints(wrapper, f"{sys.argv[1]}/{wrapper.__name__}")
    independent_optimizers()
    hidden_wrappers()
    if SHARDS:
        what_a_release_saved("8b93f28")
        what_a_release_saved("c2848b7")
        refusals()
        a_forward_pass_between_steps_changes_nothing()
        the_memory_is_sharded()
    print("rank passed")
    dist.destroy_process_group()
