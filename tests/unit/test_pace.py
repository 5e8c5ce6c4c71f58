import math

import pytest

from spark_topk.query.pace import Pace, Timing

FIXED = 0.3


def pace_after(sizes, per_row, first_extra=0.0):
    pace = Pace()
    pace.empty_job_seconds = FIXED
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
    assert pace.worthwhile(40_000) == pytest.approx(150, abs=1)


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
