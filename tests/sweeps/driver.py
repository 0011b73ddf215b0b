"""Runs a sweep over the range of seeds on the command line, with one process per core."""

import sys
from collections import Counter
from multiprocessing import get_context

import torch


def main(check):
    """Prints the untruths that ``check(seed)`` finds, and then how the runs ended."""
    outcomes, count = Counter(), 0
    with get_context("spawn").Pool(None, torch.set_num_threads, (1,)) as pool:
        for outcome, found in pool.imap_unordered(check, range(*map(int, sys.argv[1:])), 4):
            outcomes[outcome], count = outcomes[outcome] + 1, count + len(found)
            for line in found:
                print(line, flush=True)
    print(f"{dict(outcomes)}: {count} untruths")
