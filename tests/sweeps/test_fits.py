"""A few seeds of the sweep in ``fits.py``."""

import pytest

from sweeps import fits


# The last three end with no certificate, two of them in noise.
@pytest.mark.parametrize("seed", [*range(30), 864, 1655, 2093])
def test_a_slice_of_the_sweep(seed):
    assert fits.untruths(seed)[1] == []
