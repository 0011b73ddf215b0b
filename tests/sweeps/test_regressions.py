"""A slice of the sweep of regressions in their own units."""

import pytest

from sweeps import regressions

# Each model in each dtype, on the designs with few columns, which are quick.
SEEDS = [seed for seed in range(48) if len(regressions.Regression(seed).w) <= 30]


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unscaled_regression_is_solved_and_says_so(seed):
    result = regressions.run(seed)
    # At kinks, float32's noise on such columns can exceed the target. The run must then say so.
    is_noisy = result.group == "float32 quantile" and result.status.outcome == "precision_limit"
    assert result.verdict == ("failure" if is_noisy and not result.status.success else "success")
    assert result.targets_off <= regressions.MOST_TARGETS, str(result)


@pytest.mark.parametrize("seed", [13, 78])
def test_float32_solves_over_100_columns_with_large_means(seed):
    result = regressions.run(seed)
    assert result.verdict == "success" and result.status.evaluations < 3000, str(result)
