"""A few seeds of the sweep in ``fits.py``."""

import pytest

from sweeps import fits


@pytest.mark.parametrize("seed", range(30))
def test_a_slice_of_the_sweep(seed):
    assert fits.untruths(seed)[1] == []
