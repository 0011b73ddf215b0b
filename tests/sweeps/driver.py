"""Runs a sweep over the range of seeds on the command line, with one process per core."""

import sys
from collections import Counter
from multiprocessing import get_context

import torch


def main(check, kinds=()):
    """Prints the untruths that ``check(seed)`` finds, and then how the runs ended.

    Untruths whose text starts with one of the ``kinds`` are also counted apart.
    """
    outcomes = Counter()
    untruths = []
    with get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        for outcome, found in pool.imap_unordered(check, range(*map(int, sys.argv[1:])), 4):
            outcomes[outcome] += 1
            untruths += found
            for line in found:
                print(line, flush=True)
    print(f"{dict(outcomes)}: {len(untruths)} untruths")
    for kind in kinds:
        print(f"{sum(line.startswith(kind) for line in untruths):6} times {kind}")
