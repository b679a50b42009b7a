"""Keys that fall silent, are retired, or have their alerts closed."""

import numpy as np
import pytest

from regimewatch.pipeline.engine.engine import Engine
from regimewatch.schemas.durations import MINUTE, SECOND
from tests.pipeline.meters import METERS, backtest, during, meters, minute_of, spans
from tests.support import SHOP, decode, plan_of, shop_events


def silent(*gaps, key=0):
    return lambda n, t: np.where((n == key) & np.any([during(t, *gap) for gap in gaps], axis=0), np.nan, 0)


class Worker:
    """An engine that is loaded afresh from its checkpoints before each step."""

    def __init__(self, toml):
        self.plan, self.stored, self.changes = plan_of(toml), {}, []
        self.engine = Engine(
            self.plan, lambda keys: {key: self.stored[key].state for key in keys if key in self.stored}
        )

    def feed(self, records, now=0):
        self.engine.add(decode(self.plan, records).batch, now)
        self.engine.process(self.engine.windower.close(self.engine.windower.clocks(), caught_up=True))
        return self._commit()

    def wait(self, minutes):
        for now in range(0, minutes * MINUTE, 20 * SECOND):
            self.engine.process(self.engine.windower.time_out(self.engine.windower.idle_clocks(now)))
            self._commit()
        return self

    def act(self, key, alert=None):
        self.engine.act([(key, alert and alert.id)])
        return self._commit()

    @property
    def alerts(self):
        return list({change.alert.id: change.alert for change in self.changes}.values())

    def _commit(self):
        self.changes += self.engine.take_results().changes
        self.stored.update((each.key, each) for each in self.engine.checkpoints())
        self.engine.judge.monitors.clear()
        return self


def test_a_backtest_reports_a_gap_and_a_dead_device():
    found = backtest(METERS, meters(3, 600, lambda n, t: silent((100, 60))(n, t) + silent((300, 999), key=1)(n, t)))
    assert spans(found.alerts) == [("d00", 100, 160, "recovered"), ("d01", 300, None, None)]
    assert [minute_of(each.raised_at) for each in found.opened] == [103, 303]
    assert [each.reasons[0].text for each in found.alerts] == [
        f"silence: nothing for {n}, usually at most 1m" for n in ("1h", "4h")
    ]
    assert [each.severity for each in found.alerts] == ["warning", "critical"]


def test_the_wall_clock_gives_the_messages_that_a_backtest_does():
    records = meters(1, 200, silent((100, 45)))
    live = Worker(METERS).feed(records[:100]).wait(45)
    assert [each.status for each in live.alerts] == ["open"]
    live.feed(records[100:], 45 * MINUTE)
    assert [each.alert for each in live.changes] == [each.alert for each in backtest(METERS, records).changes]


def test_every_long_outage_is_reported_and_a_lossy_link_is_learnt():
    starts = [200 + 230 * number for number in range(6)]
    assert len(backtest(METERS, meters(1, 1600, silent(*((start, 40) for start in starts)))).opened) == 6
    assert len(backtest(METERS, meters(1, 1600, silent(*((start, 12) for start in starts)))).opened) == 2


def test_a_device_that_sleeps_every_night_is_learnt_and_still_missed_by_day():
    nights = [(day * 1440 + 1080, 600) for day in range(6)]
    found = backtest(METERS, meters(1, 6 * 1440, silent(*nights, (5 * 1440 + 600, 60))))
    assert [minute_of(each.started_at) for each in found.opened] == [1080, 2520, 5 * 1440 + 600]


def test_a_silence_is_raised_only_once_its_mute_is_over():
    mute = "mute = [{from = 2024-03-01T01:30:00, until = 2024-03-01T02:00:00}]"
    assert backtest(METERS + mute, meters(1, 200, silent((95, 20)))).opened == []
    (alert,) = backtest(METERS + mute, meters(1, 200, silent((95, 60)))).opened
    assert 120 < minute_of(alert.raised_at) < 125


@pytest.mark.parametrize(
    ("ends", "dead"), [([300, 200, 200, 200], 3), ([*[300] * 6, 250, 200, 150], 3), ([300, 250, 200, 150], 0)]
)
def test_many_keys_that_end_at_different_times_are_recordings(ends, dead):
    found = backtest(METERS, meters(len(ends), 300, lambda n, t: np.where(t < ends[n], 0, np.nan)))
    assert len(found.opened) == dead


def test_a_power_cut_is_one_incident():
    found = backtest(METERS, meters(12, 200, lambda n, t: np.where((n > 0) & during(t, 100, 40), np.nan, 0)))
    assert [(each.key_count, each.severity, each.status) for each in found.incidents] == [(11, "critical", "resolved")]


def test_retirement_resolves_every_alert_and_a_fault_that_is_still_there_alerts_again():
    records = meters(1, 700, lambda n, t: silent((450, 200))(n, t) - 40 * (t >= 400))
    found = backtest(METERS + 'retire_after = "1h"', records)
    assert spans(found.alerts) == [("d00", 400, 510, "retired"), ("d00", 450, 510, "retired"), ("d00", 650, None, None)]
    assert not found.monitors["d00"].is_retired


def test_a_key_of_events_retires_and_returns_without_a_new_alert():
    found = backtest(SHOP + 'retire_after = "20m"', shop_events("a" * 50 + " " * 90 + "a" * 20))
    assert spans(found.alerts) == [("north", 50, 70, "retired")]


@pytest.mark.parametrize("toml", [METERS, SHOP], ids=["sensors", "events"])
def test_the_wall_clock_retires_a_key_until_it_speaks(toml):
    records = meters(1, 200, silent((60, 100))) if toml == METERS else shop_events("a" * 60 + " " * 100 + "a" * 40)
    cut = len(records) * 6 // 10
    live = Worker(toml + 'retire_after = "20m"').feed(records[:cut]).wait(30)
    (checkpoint,) = live.stored.values()
    assert (spans(live.alerts), checkpoint.retired) == ([(checkpoint.key, 60, 80, "retired")], True)
    live.feed(records[cut:], 100 * MINUTE)
    assert (len(live.alerts), live.stored[checkpoint.key].retired) == (1, False)


def test_closing_accepts_the_new_level_and_a_further_change_alerts():
    records = meters(1, 900, lambda _, t: 30 * (t >= 500) + 30 * (t >= 800))
    live = Worker(METERS).feed(records[:505])
    live.act("d00", live.alerts[0]).act("d00", live.alerts[0]).feed(records[505:])
    assert spans(live.alerts) == [("d00", 500, 503, "accepted"), ("d00", 800, None, None)]
    assert live.alerts[1].reasons[0].expected == pytest.approx(260, abs=2)


def test_closing_accepts_a_new_rate_of_events():
    events = shop_events("a" * 45 + "A" * 45 + " " * 3 + "A" * 5)
    live = Worker(SHOP).feed(events[: 45 * 200 + 6000])
    live.act("north", live.alerts[0]).feed(events[45 * 200 + 6000 :])
    assert spans(live.alerts) == [("north", 45, 50, "accepted"), ("north", 90, 93, "recovered")]
    assert live.alerts[1].reasons[0].expected == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("toml", [METERS, SHOP], ids=["sensors", "events"])
def test_a_closed_silence_stays_closed_and_the_next_one_alerts(toml):
    records = meters(1, 200, silent((60, 100))) if toml == METERS else shop_events("a" * 60 + " " * 100 + "a" * 40)
    cut = len(records) * 6 // 10
    live = Worker(toml).feed(records[:cut]).wait(10)
    live.act(live.alerts[0].key, live.alerts[0]).wait(90).feed(records[cut:], 0)
    assert [each.resolution for each in live.alerts] == ["accepted"]
    assert [each.status for each in live.wait(10).alerts] == ["resolved", "open"]


def test_a_limit_cannot_be_closed_for_good():
    records = meters(1, 20)
    live = Worker(METERS + "watch.temp.above = 8").feed(records[:10])
    live.act("d00", live.alerts[0]).feed(records[10:])
    assert [each.status for each in live.alerts] == ["resolved", "open"]


def test_an_operator_retires_a_key_and_an_unknown_one_is_passed_over():
    live = Worker(METERS).feed(meters(1, 520, lambda _, t: 30 * (t >= 500))).act("d00").act("nobody")
    assert ([each.resolution for each in live.alerts], live.stored["d00"].retired) == (["retired"], True)
    assert (len(live.wait(30).alerts), live.stored["d00"].retired) == (1, True)  # its last windows were still open


def test_an_alert_in_data_that_comes_after_its_silence_was_closed_has_an_id_of_its_own():
    records = meters(1, 560, lambda _, t: 30 * (t >= 500))
    live = Worker(METERS).feed(records[:500]).wait(10)
    live.act("d00", live.alerts[0]).feed(records[500:])
    assert [(minute_of(each.started_at), each.status) for each in live.alerts] == [(500, "resolved"), (500, "open")]
