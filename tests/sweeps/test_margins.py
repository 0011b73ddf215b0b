"""A few seeds of the sweep in ``margins.py``."""

import pytest

from sweeps import margins


# In 75 the noise outlasts its share of the budget. In the last two, every residual is rounded to 0.
@pytest.mark.parametrize("seed", [*range(28), 75, 575, 1304])
def test_a_slice_of_the_sweep(seed):
    assert margins.untruths(seed)[1] == []
