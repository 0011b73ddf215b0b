"""The classic smooth problems are solved, converge, and give no warning."""

import pytest

from sweeps import classics

# It takes about 3,000 calls, and is left to the script.
SLOW = {"nondquar"}


@pytest.mark.parametrize("name", [name for name in classics.PROBLEMS if name not in SLOW])
def test_a_classic_problem_converges(name):
    result = classics.run(name)
    assert result.status.converged and not result.warned, result
    assert result.gap <= 3 * result.status.target and result.status.evaluations <= 1500, result
