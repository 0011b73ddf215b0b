"""A few seeds of the sweep in ``trees.py``."""

import pytest

from sweeps import trees


@pytest.mark.parametrize("seed", [*range(11, 20), 21, 31, 42, 724, 746])
def test_a_slice_of_the_random_trees(seed):
    assert trees.untruths(seed)[1] == []
