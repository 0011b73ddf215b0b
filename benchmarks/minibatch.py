"""Batches of 64, beside tuned AdamW and Prodigy, at equal closure calls."""

import itertools
from functools import cache
from statistics import geometric_mean, median

import prodigyopt
import torch
from common import Trace, classification, data_file, in_parallel, main, seconds, table
from sklearn.datasets import load_digits
from torch import nn

from torch_ufgm import UFGM, datasets, losses, prox

CALLS, BATCH, SEEDS = 5000, 64, (0, 1, 2)
RATES = (1e-3, 1e-2, 1e-1)
RIDGE, L1 = prox.Ridge(1e-3), prox.L1(1e-3)


def logistic(scores, y):
    return nn.functional.softplus(-y * scores[:, 0]).mean()


def hinge(scores, y):
    return losses.hinge(scores[:, 0], y)


def absolute(scores, y):
    return losses.lp(scores[:, 0], y, 1)


# The data, the mean loss, the weights' penalty, and for a network its dropout.
PROBLEMS = {
    "softmax, digits": ("digits", nn.functional.cross_entropy, RIDGE, None),
    "hinge, a9a": ("a9a", hinge, RIDGE, None),
    "logistic + L1, a9a": ("a9a", logistic, L1, None),
    "hinge, mushrooms": ("mushrooms", hinge, RIDGE, None),
    "logistic, splice": ("splice", logistic, RIDGE, None),
    "LAD, abalone": ("abalone", absolute, None, None),
    "hinge, ijcnn1.tr": ("ijcnn1.tr", hinge, RIDGE, None),
    "logistic, unscaled german.numer": ("german.numer", logistic, RIDGE, None),
    "MLP, digits": ("digits", nn.functional.cross_entropy, None, 0.0),
    "MLP, dropout 0.2": ("digits", nn.functional.cross_entropy, None, 0.2),
}


@cache
def load(name):
    if name == "digits":
        X, y = map(torch.tensor, load_digits(return_X_y=True))
        return X / 16, y
    return datasets.load_libsvm(data_file(name)) if name == "abalone" else classification(name)


class Task:
    def __init__(self, name, seed):
        data, self.loss, self.op, dropout = PROBLEMS[name]
        self.X, self.y = load(data)
        torch.manual_seed(seed)
        hidden = [] if dropout is None else [nn.Linear(64, 64), nn.ReLU(), nn.Dropout(dropout)]
        self.last = nn.Linear(self.X.shape[1], 10 if data == "digits" else 1)
        self.model = nn.Sequential(*hidden, self.last).double()
        others = [p for p in self.model.parameters() if p is not self.last.weight]
        self.groups = [{"params": [self.last.weight], "prox": self.op}, {"params": others}]

    def penalty(self):
        w = self.last.weight
        return (
            0
            if self.op is None
            else 1e-3 * (w.abs().sum() if self.op is L1 else w.square().sum() / 2)
        )

    def objective(self):
        return (self.loss(self.model.eval()(self.X), self.y) + self.penalty()).item()

    def batches(self, size):
        while True:
            for rows in torch.randint(len(self.y), (100, size)):
                yield self.X[rows], self.y[rows]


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
