"""The statistical helpers have power."""

import numpy as np
import pytest
from scipy import stats

from tests.laws import assert_independent, assert_law, assert_mean


def test_the_helpers_reject_slightly_wrong_samplers():
    rng = np.random.default_rng(0)
    z = rng.normal(size=2**17)
    assert_law(z, stats.norm())
    outliers = np.append(z, [5.5, 6, 7, 6.5, 5.2, 8, 5.1])
    for wrong in (1.025 * z, z + 0.025, np.clip(z, -3.4, 3.4), outliers):
        with pytest.raises(AssertionError):
            assert_law(wrong, stats.norm())
    with pytest.raises(AssertionError):
        assert_law(rng.poisson(30.15, 2**17), stats.poisson(30))
    with pytest.raises(AssertionError):
        assert_mean(z, 0.02)
    with pytest.raises(AssertionError):
        assert_independent(stats.norm.cdf(z), stats.norm.cdf(0.06 * z + rng.normal(size=z.size)))
