"""A few seeds of the sweep in ``plain.py``."""

import pytest

from sweeps import plain


@pytest.mark.parametrize("seed", range(24))
def test_a_slice_of_the_sweep(seed):
    _, found = plain.untruths(seed)
    assert [line for line in found if line.startswith(plain.FAULTS)] == []
