import random
from collections import Counter

import numpy as np
import pytest

from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.tensors import OVERFLOW
from regimewatch.pipeline.windows import buffer, events
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.durations import DAY, HOUR, MINUTE, SECOND
from tests.support import SHOP, decode, plan_of

T0 = 1_700_000_040  # a whole minute


class Run:
    """Feeds a windower, and keeps what it closes as {(key, start second): {(slot, page): count}}."""

    def __init__(self, toml=SHOP):
        self.plan = plan_of(toml)
        self.windower, self.windows, self.causes = Windower(self.plan.stream), {}, []

    def add(self, *rows, now=0):
        rows = [row if isinstance(row, tuple) else (row, "k", "p") for row in rows]
        records = [{"time": T0 + second, "site": key, "page": page} for second, key, page in rows]
        self.causes += [reject.cause for reject in self.windower.add(decode(self.plan, records).batch, now)]
        return self

    def close(self):
        return self.keep(self.windower.close(self.windower.clocks(), caught_up=True))

    def flush(self):
        return self.keep(self.windower.flush())

    def keep(self, closed):
        self.causes += [reject.cause for reject in closed.rejects]
        for key, run in self.windower.tensors(closed):
            for window in run:
                place = key, window.start / SECOND - T0
                assert place not in self.windows
                cells = [
                    (slot, window.values[0][code])
                    for slot, code in zip(window.slot.tolist(), window.codes[:, 0], strict=True)
                ]
                assert cells == sorted(set(cells))
                self.windows[place] = dict(zip(cells, window.counts.tolist(), strict=True))
        return self

    @property
    def starts(self):
        return [start for _, start in self.windows]


@pytest.mark.parametrize("seed", range(5))
def test_windows_hold_what_plain_counting_gives(seed, monkeypatch):
    monkeypatch.setattr(buffer, "_SQUASH_ROWS", 1500)
    draw = random.Random(seed)
    rows = [
        (draw.choice([0, 0, 0, 60, 300]) + draw.randrange(60), draw.choice("ab"), draw.choice("wxyz"))
        for _ in range(6000)
    ]
    expected = {(key, start): Counter() for key in "ab" for start in range(0, 360, 60)}
    for second, key, page in rows:
        expected[key, second // 60 * 60][second % 60 // 10, page] += 1

    run = Run()
    rows.sort(key=lambda row: row[0] + draw.uniform(0, 5))  # within the grace
    while rows:
        size = draw.randrange(1, 900)
        run.add(*rows[:size]).close()
        rows = rows[size:]
    assert run.flush().windows == expected
    assert run.causes == []


def test_a_window_waits_for_its_grace_and_is_never_reopened():
    run = Run().add(0, 59, 65).close()
    assert run.starts == []
    assert run.add(30, 66).close().windows == {("k", 0): {(0, "p"): 1, (3, "p"): 1, (5, "p"): 1}}
    assert run.add(59).flush().starts == [0, 60]
    assert run.causes == ["late"]


def test_each_key_has_its_own_clock():
    run = Run()
    for second in range(0, 1200, 20):
        run.add((second + 600, "ahead", "p"), (second, "behind", "p")).close()
    assert (run.causes, len(run.flush().windows)) == ([], 40)


@pytest.mark.parametrize("wrong", [50 * 365 * 86400, 5 - T0])
@pytest.mark.parametrize("position", [0, 7, 200])
def test_a_wrong_clock_changes_nothing_else(wrong, position):
    seconds = list(range(0, 2000, 10))
    expected = Run().add(*seconds).flush().windows
    seconds.insert(position, wrong)
    assert Run().add(*seconds).flush().windows == expected
    run = Run()
    for second in seconds:
        run.add(second).close()
    assert run.flush().windows == expected
    assert run.causes in (["stray_time"], ["late"])


def test_a_reading_from_tomorrow_makes_nothing_late():
    run = Run().add(0, 10, 86400).close().add(20, 70).close()
    assert (run.starts, run.causes) == ([0], [])


def test_a_long_gap_makes_a_bounded_run_of_empty_windows():
    year = 365 * 86400
    whole = Run().add(0, year, year + 1).flush()
    assert whole.starts == [*range(0, 60 * 1001, 60), year]
    assert Run().add(0, 1, 500).close().add(year, year + 1, year + 9).close().flush().starts[-3:] == [
        60 * 1007,
        60 * 1008,
        year,
    ]


def test_a_quiet_key_closes_its_last_window_and_no_more():
    run = Run().add(30)
    for now, starts in ((59 * SECOND, []), (HOUR, [0])):
        assert (
            run.keep(run.windower.close(run.windower.idle_clocks(now), caught_up=True, empties=False)).starts == starts
        )
    assert run.add(61, now=HOUR).flush().starts == [0, 60]


def test_millisecond_windows():
    run = Run(SHOP.replace('"1m"', '"1ms"').replace('"10s"', '"1ms"')).add(0.0005, 0.002).flush()
    assert run.starts == pytest.approx([0, 0.001, 0.002], abs=1e-6)


def test_keys_past_the_limit_are_refused():
    run = Run(SHOP + "max_keys = 2").add(*((0, key, "p") for key in "abca")).flush()
    assert (list(run.windows), run.causes) == ([("a", 0), ("b", 0)], ["too_many_keys"])


@pytest.mark.parametrize(("limit", "size"), [("MAX_VALUES", 500), ("MAX_CELLS", 500)])
def test_a_window_with_too_many_values_is_bounded(monkeypatch, limit, size):
    monkeypatch.setattr(events, limit, size)
    monkeypatch.setattr(buffer, "_SQUASH_ROWS", 1200)
    run = Run()
    for part in range(10):
        run.add(*((0, "k", f"{part}-{n}") for n in range(400)), (0, "other", "p"))
    assert run.windower.buffer.size < 1700
    assert run.flush().windows == {("k", 0): {(0, OVERFLOW): 4000}, ("other", 0): {(0, "p"): 10}}


@pytest.mark.parametrize("zone", ["America/New_York", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kathmandu"])
@pytest.mark.parametrize("window", [15 * MINUTE, HOUR, 2 * HOUR, 8 * HOUR, DAY])
def test_every_instant_lies_in_its_window(zone, window):
    grid, times = Grid(window, zone), 1_483_228_800 * SECOND + np.arange(0, 366 * DAY, 25 * MINUTE)
    numbers = grid.number(times)
    assert ((grid.start(numbers) <= times) & (times < grid.start(numbers + 1))).all()


def test_a_local_day_is_one_window_across_a_change_of_the_clocks():
    grid = Grid(DAY, "America/New_York")
    day = grid.number(np.array([1_362_916_800 * SECOND]))
    assert [to_datetime(int(grid.start(day + n)[0])).isoformat() for n in (0, 1)] == [
        "2013-03-10T05:00:00+00:00",
        "2013-03-11T04:00:00+00:00",
    ]
