"""Batches of 64, beside tuned AdamW and Prodigy, at equal closure calls."""

import itertools
from statistics import geometric_mean, median

import prodigyopt
import torch

from torch_ufgm import UFGM

from common.measuring import Trace, seconds
from common.running import in_parallel, main, table
from problems.minibatch import PROBLEMS, Task

CALLS, BATCH, SEEDS = 5000, 64, (0, 1, 2)
RATES = (1e-3, 1e-2, 1e-1)


def optimum(name):
    if PROBLEMS[name][3] is not None:
        return 0.0
    task = Task(name, 0)
    closure = Trace(lambda: task.loss(task.model(task.X), task.y))
    return UFGM(task.groups, rtol=1e-7).minimize(closure).objective


def train(name, solver, rate, seed, calls=CALLS, batch=BATCH):
    task = Task(name, seed)
    batches, params = task.batches(batch), [*task.model.parameters()]
    if solver.startswith("UFGM"):
        optimizer = UFGM(task.groups)
        closure = Trace(lambda: task.loss(task.model(X), y))
        while len(closure.values) < calls:
            X, y = next(batches)
            optimizer.zero_grad()
            if solver == "UFGM":
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()
        return task.objective()
    adam = torch.optim.AdamW(params, rate or 1e-3, weight_decay=0)  # the penalty is in the loss
    optimizer = prodigyopt.Prodigy(params) if solver == "Prodigy" else adam
    decays = solver in ("AdamW, cosine", "Prodigy")
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, CALLS) if decays else None
    for X, y in itertools.islice(batches, calls):
        optimizer.zero_grad()
        (task.loss(task.model(X), y) + task.penalty()).backward()
        optimizer.step()
        if decay:
            decay.step()
    return task.objective()


def result(name, solver):
    """The median over the seeds, at the rate that is best on the first."""
    rates = [None] if solver.startswith(("UFGM", "Prodigy")) else RATES
    first, rate = min((train(name, solver, rate, SEEDS[0]), rate) for rate in rates)
    return median([first, *(train(name, solver, rate, seed) for seed in SEEDS[1:])])


SOLVERS = ["UFGM", "UFGM, no closure", "AdamW", "AdamW, cosine", "Prodigy"]


def quality():
    results = in_parallel(result, list(itertools.product(PROBLEMS, SOLVERS)))
    optima = {
        name: value for (name,), value in in_parallel(optimum, [(n,) for n in PROBLEMS]).items()
    }
    gaps = {
        (name, s): (value - optima[name]) / (optima[name] or 1)
        for (name, s), value in results.items()
    }
    rows = ([name, *(f"{gaps[name, solver]:.1e}" for solver in SOLVERS)] for name in PROBLEMS)
    table(
        f"relative gap, or a network's loss, after {CALLS} calls",
        " | ".join(["problem", *SOLVERS]),
        rows,
    )
    ratios = [gaps[name, "UFGM"] / gaps[name, "AdamW, cosine"] for name in PROBLEMS if optima[name]]
    print(f"\nOver Adam's with cosine decay, on the convex problems: {geometric_mean(ratios):.2f}")


def first_gains(name):
    """What the first steps gain, over what Adam's do at its default rate."""

    def gain(solver, steps, batch):
        ends = (
            Task(name, s).objective() - train(name, solver, 1e-3, s, steps, batch) for s in SEEDS
        )
        return median(ends)

    return [
        f"{gain('UFGM', *run) / gain('AdamW', *run):.2f}"
        for run in itertools.product((100, 500), (BATCH, 4))
    ]


def start():
    rows = in_parallel(first_gains, [(name,) for name in PROBLEMS]).items()
    header = "problem | 100 steps | at batch 4 | 500 steps | at batch 4"
    table("the gain over Adam's", header, ([name, *gains] for (name,), gains in rows))


def own_time():
    def stepper(kind, size, closed, **options):
        x, loss = torch.zeros(size, requires_grad=True), torch.ones(())
        noise = torch.randn(size)  # with a mean of zero, so that x stays finite
        gradients, optimizer = itertools.cycle([noise, -noise]), kind([x], **options)

        def closure():
            x.grad = next(gradients)
            return loss

        def step():
            if closed:
                return optimizer.step(closure)
            closure()
            return optimizer.step()

        return lambda count: [step() for _ in range(count)]

    def row(size, count, weight_decay, closed):
        steppers = [
            stepper(kind, size, closed, weight_decay=weight_decay, **options)
            for kind, options in ((UFGM, {"stochastic": True}), (torch.optim.Adam, {}))
        ]
        runs = [
            [seconds(lambda run=run: run(count)) / count for run in steppers] for _ in range(11)
        ]
        ours, adam = map(median, zip(*runs, strict=True))
        return [
            f"{size:.0e}",
            weight_decay,
            closed,
            f"{1e3 * ours:.2f}",
            f"{1e3 * adam:.2f}",
            f"{ours / adam:.2f}",
        ]

    rows = (
        row(*size, *rest)
        for size, *rest in itertools.product(((10**3, 200), (10**7, 2)), (0, 0.01), (False, True))
    )
    table(
        "a step's own time, in float32",
        "parameters | weight_decay | closure | ms | Adam's | ratio",
        rows,
    )


if __name__ == "__main__":
    main(quality=quality, start=start, own_time=own_time)
