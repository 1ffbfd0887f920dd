import numpy as np
import pytest

from sbgpu.driver.schedule import Schedule


def checks_until(end, cost, *, beside):
    schedule, times = Schedule(), []
    schedule.guess(cost)
    for work in np.arange(0, end, cost / 2):
        if schedule.due(work, host_repairs=False, beside=beside):
            times.append(work)
            schedule.checked_at = work
            schedule.record(cost, 0.0, cost)
    return np.array(times)


@pytest.mark.parametrize("cost", [0.5, 40.0])
def test_checks_take_a_small_share_of_a_run_and_never_stop_coming(cost):
    intervals = np.diff(checks_until(2000 * cost, cost, beside=False)) / cost
    assert intervals[0] == 20 and (np.diff(intervals) >= 0).all() and intervals[-1] == 80


def test_checks_beside_the_iterations_come_sooner_but_not_before_they_are_earned():
    beside, between = (checks_until(100, 2.0, beside=beside) for beside in (True, False))
    assert 2.0 <= beside[0] < between[0] and len(beside) > len(between)
