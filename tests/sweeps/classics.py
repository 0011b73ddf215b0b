"""24 classic smooth problems, many of them nonconvex, written from their published formulas.

Each is solved in float64 with the default options. ``python tests/sweeps/classics.py`` prints how
every run ends. A regular expression after it selects problems by name.
"""

import math
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from torch_ufgm import UFGM, Status


class Problem(NamedTuple):
    function: Callable
    start: torch.Tensor
    # The published minimum. Where that has few digits or is unknown, the value that SciPy's
    # L-BFGS-B reaches from the start, which may be a local minimum.
    optimum: float


def tile(values, n):
    return torch.tensor(values).repeat(n // len(values))


def upto(n):
    return torch.arange(1.0, n + 1)


def squares(*residuals):
    return sum(r.square().sum() for r in residuals)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def extended_rosenbrock(n=1000):
    return Problem(
        lambda x: squares(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]), tile([-1.2, 1], n), 0
    )


def genrose(n=100):
    return Problem(
        lambda x: 1 + squares(10 * (x[1:] - x[:-1] ** 2), x[1:] - 1), upto(n) / (n + 1), 1
    )


def powell_singular(n=1000):
    def f(x):
        a, b, c, d = x.view(-1, 4).T
        return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()

    return Problem(f, tile([3.0, -1, 0, 1], n), 0)


def wood():
    def f(x):
        a, b, c, d = x
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2

    return Problem(f, tile([-3.0, -1], 4), 0)


def brown_dennis():
    t = upto(20) / 5

    def f(x):
        return squares((x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2)

    return Problem(f, torch.tensor([25.0, 5, -5, -1]), 85822.20162636)


def watson(n=9):
    powers = (upto(29) / 29)[:, None] ** torch.arange(n)
    slopes = pad(powers[:, :-1] * upto(n - 1), (1, 0))

    def f(x):
        return squares(slopes @ x - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)

    return Problem(f, torch.zeros(n), 1.39976e-6)


def trigonometric(n=100):
    i = upto(n)
    return Problem(
        lambda x: squares(n - x.cos().sum() + i * (1 - x.cos()) - x.sin()),
        tile([1 / n], n),
        1.840962542411e-06,
    )


def broyden_tridiagonal(n=1000):

    def f(x):
        return squares((3 - 2 * x) * x - pad(x[:-1], (1, 0)) - 2 * pad(x[1:], (0, 1)) + 1)

    return Problem(f, tile([-1.0], n), 0)


def penalty_1(n=1000):
    return Problem(
        lambda x: 1e-5 * squares(x - 1) + (x @ x - 0.25) ** 2, upto(n), 0.009686175432445
    )


def variably_dimensioned(n=200):
    i = upto(n)

    def f(x):
        s = i @ (x - 1)
        return squares(x - 1) + s**2 + s**4

    return Problem(f, 1 - i / n, 0)


def dixmaan(power, weight, beta, n=3000):
    m = n // 3
    w = (upto(n) / n) ** power

    def f(x):
        value = 1 + w @ x**2 + beta * x[:-1] ** 2 @ (x[1:] + x[1:] ** 2) ** 2
        return value + weight * (x[: 2 * m] ** 2 @ x[m:] ** 4 + (w[:m] * x[:m]) @ x[2 * m :])

    return Problem(f, tile([2.0], n), 1)


def engval1(n=5000):
    return Problem(
        lambda x: ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum(),
        tile([2.0], n),
        5548.668419416,
    )


def arwhead(n=5000):
    return Problem(
        lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), tile([1.0], n), 0
    )


def bdqrtic(n=1000):
    def f(x):
        s = x**2
        return squares(3 - 4 * x[:-4], s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1])

    return Problem(f, tile([1.0], n), 3983.817950577)


def tridia(n=1000):
    i = upto(n)[1:]
    return Problem(lambda x: (x[0] - 1) ** 2 + i @ (2 * x[1:] - x[:-1]) ** 2, tile([1.0], n), 0)


def nondquar(n=1000):

    def f(x):
        return squares(x[0] - x[1], x[-2] - x[-1], (x[:-2] + x[1:-1] + x[-1]) ** 2)

    return Problem(f, tile([1.0, -1], n), 0)


def minimal_surface(m=50):
    """Scherk's boundary values on a square, by linear triangles, from zero inside."""
    t = torch.linspace(-1.2, 1.2, m + 2)
    h = t[1] - t[0]
    edge = (t.cos()[:, None] / t.cos()).log()
    edge[1:-1, 1:-1] = 0

    def f(x):
        u = edge + pad(x.view(m, m), (1, 1, 1, 1))
        a = (u.diff(dim=0) / h) ** 2
        b = (u.diff(dim=1) / h) ** 2
        return h * h / 2 * ((1 + a[:, :-1] + b[:-1]).sqrt() + (1 + a[:, 1:] + b[1:]).sqrt()).sum()

    return Problem(f, torch.zeros(m * m), 9.948244560926)


def torsion(m=40):
    """MINPACK-2's torsion energy with c = 5, without its bounds."""

    def f(x):
        u = pad(x.view(m, m), (1, 1, 1, 1))
        return squares(u.diff(dim=0), u.diff(dim=1)) / 2 - 5 * x.sum() / (m + 1) ** 2

    return Problem(f, torch.zeros(m * m), -0.4384552034953)


def lennard_jones():
    """38 atoms, from a shaken truncated octahedron, whose minimum is the global one."""
    grid = torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 3)
    atoms = grid[(grid.sum(1) % 2 == 1) & (grid.square().sum(1) <= 5)] * 1.12 / 2**0.5
    i, j = torch.triu_indices(38, 38, 1)

    def f(x):
        s = (x.view(38, 3)[i] - x.view(38, 3)[j]).square().sum(1) ** -3
        return 4 * (s * s - s).sum()

    return Problem(
        f, atoms.flatten() + 0.08 * torch.randn(114, generator=seeded(0)), -173.928426591
    )


def transport(blur, optimum, n=200):
    """The semi-dual between two clouds, for squared distances and the entropy's weight ``blur``."""
    g = seeded(1)
    a = torch.rand(n, 2, generator=g)
    b = 0.6 + 0.2 * torch.randn(n, 2, generator=g)
    cost = torch.cdist(a, b) ** 2

    def f(v):
        return blur * (((v - cost) / blur).logsumexp(1) - math.log(n)).mean() - v.mean()

    return Problem(f, torch.zeros(n), optimum)


PROBLEMS = {
    "extended_rosenbrock": extended_rosenbrock,
    "genrose": genrose,
    "powell_singular": powell_singular,
    "wood": wood,
    "brown_dennis": brown_dennis,
    "watson": watson,
    "trigonometric": trigonometric,
    "broyden_tridiagonal": broyden_tridiagonal,
    "penalty_1": penalty_1,
    "variably_dimensioned": variably_dimensioned,
    "engval1": engval1,
    "arwhead": arwhead,
    "bdqrtic": bdqrtic,
    "tridia": tridia,
    "nondquar": nondquar,
    "minimal_surface": minimal_surface,
    "torsion": torsion,
    "lennard_jones": lennard_jones,
    "dixmaan_e": partial(dixmaan, 1, 0.125, 0),
    "dixmaan_l": partial(dixmaan, 2, 0.26, 0.26),
    "transport_0.1": partial(transport, 0.1, -0.1683956014696),
    "transport_0.03": partial(transport, 0.03, -0.108237428529),
    "transport_0.01": partial(transport, 0.01, -0.07305019378802),
    "transport_0.002": partial(transport, 0.002, -0.05059415416623),
}


class Result(NamedTuple):
    status: Status
    gap: float  # the objective minus the problem's ``optimum``
    warned: list[str]


@contextmanager
def float64_by_default():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


@float64_by_default()
def run(name):
    """Solves the problem with this name."""
    problem = PROBLEMS[name]()
    x = problem.start.clone().requires_grad_()

    def closure():
        loss = problem.function(x)
        loss.backward()
        return loss

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status = UFGM([x]).minimize(closure)
    gap = problem.function(x).item() - problem.optimum
    return Result(status, gap, [str(each.message) for each in caught])


def main(pattern=""):
    """Prints a line for each problem whose name matches, and then the mean number of calls."""
    log_calls = []
    for name in filter(re.compile(pattern).search, PROBLEMS):
        result = run(name)
        status = result.status
        log_calls.append(math.log(status.evaluations))
        print(
            f"{name:22}{status.evaluations:6} calls  {status.outcome:16}gap {result.gap:8.1e}  "
            f"success {status.success!s:6}{[text[:50] for text in result.warned]}",
            flush=True,
        )
    print(f"geometric mean of the calls: {math.exp(sum(log_calls) / len(log_calls)):.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
