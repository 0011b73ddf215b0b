"""Calls, time and ending on every benchmark problem, beside a peer.

Arguments are regular expressions that choose problems. Those on public data need TORCH_UFGM_DATA.
"""

import argparse
import re
import time
from contextlib import suppress

from torch_ufgm import UFGM

from common.measuring import Arrived, Trace
from common.running import in_parallel, table
from peers.gradient import peer_for
from problems.catalogue import CASES, optimum

BUDGET = 4000
ACCURACY = 1e-6


def ufgm(name):
    problem, best = CASES[name](), optimum(name)
    optimizer = UFGM(problem.groups, eps=1e-9, rtol=ACCURACY, smoothing="black_box" not in name)
    trace, start = Trace(problem.loss, problem.penalty), time.perf_counter()
    status = optimizer.minimize(trace, BUDGET)
    seconds = time.perf_counter() - start
    gap, target = status.objective - best, max(1e-9, ACCURACY * abs(best))
    assert status.lower_bound <= best + target / 10, f"a false certificate on {name}"
    estimate = status.estimated_gap
    return {
        "calls": trace.calls_to(best, ACCURACY),
        "ends": f"{status.outcome} at {status.evaluations}",
        "seconds": seconds - trace.bookkeeping,
        "own": 1e3 * (seconds - trace.seconds) / status.evaluations,
        "estimate": "met" if gap <= target else f"{estimate / gap:.2g}",
    }


def peer(name):
    if name.endswith(("+named", "+black_box")):
        return ""
    problem, best = CASES[name](), optimum(name)
    trace, (label, solver) = Trace(problem.loss, problem.penalty), peer_for(problem)

    def closure():
        loss = trace()
        if trace.values[-1] - best <= ACCURACY * (abs(best) or 1.0):
            raise Arrived
        return loss

    with suppress(Arrived):
        solver(problem, closure, BUDGET)
    return f"{label} {trace.calls_to(best, ACCURACY)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""])
    names = [n for n in CASES if any(re.search(p, n) for p in parser.parse_args().patterns)]
    arguments = [(name,) for name in names]
    now, peers = (in_parallel(job, arguments).values() for job in (ufgm, peer))
    table(
        "closure calls to a relative gap of 1e-6",
        "problem | calls | ends | s | own ms | estimated / true gap | peer",
        (
            [
                name,
                r["calls"],
                r["ends"],
                f"{r['seconds']:.2f}",
                f"{r['own']:.1f}",
                r["estimate"],
                other,
            ]
            for name, r, other in zip(names, now, peers, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
