import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from zocbf_mujoco.verification.statistics import failure_bound, quantile_bound
from zocbf_mujoco.verification.verdict import percent_up


def test_299_is_the_fewest_clean_episodes_for_one_percent():
    assert failure_bound(0, 299, 0.95) == pytest.approx(1 - 0.05 ** (1 / 299))
    assert failure_bound(0, 299, 0.95) < 0.01 < failure_bound(0, 298, 0.95)


@given(n=st.integers(1, 500), share=st.floats(0, 1), confidence=st.floats(0.5, 0.999))
def test_the_bound_matches_scipys_exact_interval(n, share, confidence):
    k = round(n * share)
    exact = stats.binomtest(k, n, alternative="less").proportion_ci(confidence).high
    assert failure_bound(k, n, confidence) == pytest.approx(exact, abs=1e-9)
    assert exact - 1e-9 <= float(percent_up(exact)[:-1]) / 100 <= 1.01 * exact


def test_the_quantile_bound_covers_and_is_tight():
    samples = np.random.default_rng(0).random((2000, 299))
    covered = np.mean([quantile_bound(values, 0.05, 0.95) <= 0.05 for values in samples])
    assert 0.95 <= covered < 0.98
    assert quantile_bound(samples[0, :58], 0.05, 0.95) == -np.inf
    assert quantile_bound(samples[0, :59], 0.05, 0.95) == samples[0, :59].min()
