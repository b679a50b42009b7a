"""A late record says which `grace` would have kept it."""

import pytest

from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.durations import HOUR, MINUTE, SECOND, spell
from tests.support import decode, plan_of

T0 = 1_700_000_040  # a whole minute
GRID, CYCLES = 'window = "1m"', 'cycle = "batch"'


def rejects_of(arrivals, grace, shape=GRID):
    """`arrivals` are (the wall clock, a reading's second). Windows close before and after each."""
    settings = f'kind = "sensors"\ntime = "time"\nchannels = ["x"]\nslot = "10s"\n{shape}\ngrace = "{spell(grace)}"'
    plan = plan_of(f"[streams.pumps]\n{settings}")
    windower, rejects = Windower(plan.stream), []
    for now, second in arrivals:
        windower.time_out(windower.idle_clocks(now))
        rejects += windower.add(decode(plan, [{"time": T0 + second, "x": 1, "batch": second // 60}]).batch, now)
        windower.close(windower.clocks(), caught_up=True)
    return rejects


def backlog_behind_live_readings():
    return [(0, second) for second in [*range(0, 100, 10), *range(400, 500, 10), *range(100, 400, 10)]]


def backlog_after_a_quiet_hour():
    return [(0, 0), (0, 10), (0, 20), (HOUR, 30), (HOUR, 40), (HOUR + SECOND, 50)]


@pytest.mark.parametrize("shape", [GRID, CYCLES])
@pytest.mark.parametrize("arrivals", [backlog_behind_live_readings(), [*backlog_after_a_quiet_hour(), (HOUR, 20)]])
def test_the_grace_that_is_named_keeps_the_backlog(arrivals, shape):
    rejects = rejects_of(arrivals, 5 * SECOND, shape)
    assert {reject.cause for reject in rejects} == {"late"}
    assert all(f"`grace` of {spell(reject.needed_grace)} " in reject.detail for reject in rejects)
    needed = max(reject.needed_grace for reject in rejects)
    assert rejects_of(arrivals, needed, shape) == []
    if shape == GRID:  # a cycle also waits for the next one to begin, so less may do
        assert rejects_of(arrivals, needed - 2 * MINUTE, shape) != []


def test_a_second_less_would_not_do():
    needed = max(reject.needed_grace for reject in rejects_of(backlog_behind_live_readings(), 5 * SECOND))
    assert needed == (490 - 120 + 1) * SECOND
    assert rejects_of(backlog_behind_live_readings(), needed - SECOND) != []


def test_a_quiet_hour_does_not_count_against_later_windows():
    arrivals = [(0, 0), (0, 10), *((HOUR, second) for second in (60, 100, 130, 110))]
    assert [reject.needed_grace for reject in rejects_of(arrivals, 5 * SECOND)] == [11 * SECOND]


def test_no_grace_is_named_for_a_window_that_a_drain_closed():
    plan = plan_of('[streams.pumps]\nkind = "sensors"\ntime = "time"\nchannels = ["x"]\nwindow = "1m"\ngrace = "5s"')
    windower, rows = Windower(plan.stream), decode(plan, [{"time": T0, "x": 1}]).batch
    windower.add(rows, 0)
    windower.flush()
    [reject] = windower.add(rows, 0)
    assert (reject.cause, reject.needed_grace) == ("late", None)
    assert "drain" in reject.detail
