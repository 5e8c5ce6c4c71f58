import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_topk.bandit.histogram import Histogram

values = st.lists(st.floats(0, 1000), min_size=1, max_size=40).map(np.array)
levels = st.floats(0, 1200)


def sketch(found, lowest=0.0):
    histogram = Histogram.empty(8, 0.1).extend_range(found.max(), 1.1)
    return histogram.add(found).extend_lowest_bin(lowest)


@given(values, levels, levels)
def test_gain_is_the_mean_excess_of_values_spread_evenly_over_their_bins(found, lowest, threshold):
    histogram = sketch(found, lowest)
    steps = (np.arange(2000) + 0.5) / 2000
    points = histogram.edges[:-1, None] + np.diff(histogram.edges)[:, None] * steps
    direct = np.average(np.maximum(points - threshold, 0).mean(axis=1), weights=histogram.counts)
    assert histogram.gain(threshold) == pytest.approx(direct, abs=1e-4)


def test_gain_is_the_excess_over_the_kth_score_not_the_score_above_it():
    assert Histogram(np.array([0.0, 10, 20]), np.array([1.0, 1])).gain(10) == 2.5


@given(values, st.lists(st.tuples(st.booleans(), st.floats(0, 1e6)), max_size=8))
def test_rebinning_keeps_the_mass_and_the_number_of_bins(found, steps):
    histogram = sketch(found)
    for widen, level in steps:
        histogram = (
            histogram.extend_range(level, 1.1) if widen else histogram.extend_lowest_bin(level)
        )
        assert histogram.mass == pytest.approx(len(found))
        assert len(histogram.counts) == 8
        assert (np.diff(histogram.edges) > 0).all()


def test_the_range_extends_to_beta_times_a_large_score():
    assert Histogram.empty(8, 0.1).extend_range(50, 1.5).edges[-1] == 75


def test_bins_below_the_kth_score_merge_and_those_above_get_finer():
    histogram = Histogram(np.arange(5.0), np.full(4, 6.0))
    assert histogram.extend_lowest_bin(2) is histogram
    merged = histogram.extend_lowest_bin(2.5)
    assert merged.edges == pytest.approx([0, 2, 8 / 3, 10 / 3, 4])
    assert merged.counts == pytest.approx([12, 4, 4, 4])


@given(values, values)
def test_subtracting_a_child_leaves_its_sibling_and_never_goes_negative(first, second):
    bins = Histogram.empty(8, 1000)
    left = bins.add(first).add(second).subtract(bins.add(first))
    assert left.counts == pytest.approx(bins.add(second).counts, abs=1e-9)
    assert (sketch(first).subtract(sketch(second)).counts >= 0).all()
