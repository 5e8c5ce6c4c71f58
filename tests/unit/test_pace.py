import math

import numpy as np
import pytest

from spark_topk.query.pace import Pace, Timing

FIXED = 0.3


def pace_after(sizes, per_row, first_extra=0.0):
    pace = Pace()
    pace.empty_jobs = [FIXED]
    for place, rows in enumerate(sizes):
        pace.timings.append(Timing(rows, FIXED + rows * per_row + first_extra * (place == 0), 0.1))
    return pace


def test_a_cheap_scorer_is_probed_once_and_then_scanned():
    pace = pace_after([250], 1e-6)
    assert not pace.scan_is_quicker(250_000, math.inf)
    probe = pace.worthwhile(250_000)
    assert pace_after([250, probe], 1e-6).scan_is_quicker(250_000 - probe, math.inf)


def test_a_costly_scorer_is_never_scanned_even_after_a_slow_model_load():
    pace = pace_after([250, 1000], 2e-3, first_extra=10)
    assert not pace.scan_is_quicker(40_000, math.inf)
    assert pace.worthwhile(40_000) == pytest.approx(163, abs=1)
    assert not pace.one_more_would_tell(100_000)


def ends_in_a_scan(rows, per_row, rng):
    """Rounds with random delays, of a search whose estimate is met at 2% of the rows."""
    pace, scored = Pace(), 0
    pace.empty_jobs = [FIXED + rng.exponential(0.05)]
    while not pace.scan_is_quicker(rows - scored, math.inf):
        if scored > rows / 50 and not pace.one_more_would_tell(rows - scored):
            return False
        size = max(250, int(0.3 * scored), pace.worthwhile(rows - scored))
        in_each_task = 0.05 + rng.exponential(0.05)
        pace.timings.append(Timing(size, FIXED + in_each_task + size * per_row, 0.1))
        scored += size
    return True


@pytest.mark.parametrize("rows", [50_000, 250_000, 1_000_000])
def test_noisy_timings_seldom_hide_a_cheap_scorer_and_never_a_costly_one(rows):
    rng = np.random.default_rng(0)
    assert sum(ends_in_a_scan(rows, 1 / rows, rng) for _ in range(200)) >= 196
    assert not any(ends_in_a_scan(rows, 60 / rows, rng) for _ in range(200))


def test_an_empty_job_that_had_to_start_workers_does_not_make_a_scorer_look_cheap():
    pace = pace_after([250], 4e-3)
    pace.empty_jobs = [2.0]
    assert pace.wants_empty_job(math.inf)
    pace.empty_jobs.append(FIXED)
    assert not pace.wants_empty_job(math.inf)
    assert not pace.scan_is_quicker(10_000, math.inf)


def test_a_round_is_shuffled_only_if_slots_would_idle_for_long():
    cheap, costly = pace_after([250, 500], 1e-6), pace_after([250, 500], 1e-2)
    assert not cheap.needs_spreading(5_000, unevenness=1)
    assert cheap.needs_spreading(5_000, unevenness=math.inf)
    assert costly.needs_spreading(500, unevenness=0.2)
    assert not costly.needs_spreading(500, unevenness=0.01)
    assert [Pace().needs_spreading(250, unevenness) for unevenness in (0.1, 1)] == [False, True]


def test_a_scan_is_not_started_if_it_might_pass_the_deadline():
    assert not pace_after([250, 5000], 1e-6).scan_is_quicker(250_000, seconds_left=2)


@pytest.mark.parametrize("per_row", [1e-5, 1e-3, 0.1, 2])
@pytest.mark.parametrize("deadline", [3, 30, 3000])
def test_rounds_fill_the_time_without_passing_the_deadline(per_row, deadline):
    sizes, spent = [], 0.0
    while rows := pace_after(sizes, per_row).affordable(deadline - spent, smallest=4):
        sizes.append(rows)
        spent += 0.1 + FIXED + rows * per_row
    assert deadline - 1 - 1.2 * per_row < spent <= max(deadline, 0.4 + 4 * per_row)
