import random

import numpy as np
import pytest

from regimewatch.schemas import config
from regimewatch.schemas.errors import ConfigError
from tests.pipeline.meters import METERS, backtest, during, meters, minute_of, spans
from tests.pipeline.replay import replay
from tests.support import SHOP, by_key, of_type, scan, shop_events


def starts(settings, volts, length=900, seed=0):
    found = backtest(METERS + settings, meters(1, length, lambda _, t: volts(t), seed=seed))
    return [minute_of(each.started_at) for each in found.opened]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("direction", "wanted"), [("up", [700]), ("down", [500])])
def test_the_other_way_raises_nothing_and_nor_does_the_way_back(direction, wanted, seed):
    def volts(t):
        return -40 * during(t, 500, 60) + 40 * during(t, 700, 60)

    assert starts("", volts, seed=seed) == [500, 700]
    assert starts(f'watch.volts.direction = "{direction}"', volts, seed=seed) == wanted


def test_a_rise_straight_out_of_a_larger_dip_is_raised():
    assert starts('watch.volts.direction = "up"', lambda t: -90 * during(t, 500, 30) + 20 * during(t, 530, 30)) == [530]


def test_a_small_change_is_none_until_it_grows_and_its_alert_ends_when_it_shrinks():
    records = meters(1, 900, lambda _, t: 10 * (t >= 500) + 30 * during(t, 600, 30) + 30 * during(t, 750, 30))
    found = backtest(METERS + "watch.volts.min_change = 20", records)
    assert spans(found.alerts) == [
        ("d00", 600, pytest.approx(630, abs=3), "recovered"),
        ("d00", 750, pytest.approx(780, abs=3), "recovered"),
    ]


def test_a_rule_on_one_channel_leaves_the_others_alone():
    records = meters(1, 600, temp=lambda _, t: -5 * during(t, 500, 30))
    assert len(backtest(METERS + 'watch.volts.direction = "up"', records).opened) == 1


def test_a_fixed_limit_holds_from_the_first_window_and_is_never_accepted():
    found = backtest(METERS + 'accept_after = "1h"\nwatch.temp.above = 8', meters(1, 600))
    (alert,) = found.alerts
    assert (minute_of(alert.raised_at), alert.status, alert.detectors) == (1, "open", ["limit"])
    assert alert.reasons[0].text.endswith("above the limit of 8")


def test_a_limit_ends_when_the_values_are_within_it_and_a_flicker_is_one_alert():
    records = meters(1, 28, lambda _, t: -30 * np.isin(t, [5, 7, 8, 20]))
    found = backtest(METERS + "watch.volts = {below = 215, above = 245}", records)
    assert spans(found.alerts) == [("d00", 5, 9, "recovered"), ("d00", 20, 21, "recovered")]


def test_the_count_of_events_takes_rules_too():
    events = shop_events("a" * 45 + "AAA" + "a" * 10 + "   " + "a" * 10)
    assert [minute_of(each.started_at) for each in backtest(SHOP, events).opened] == [45, 58]
    assert [
        minute_of(each.started_at) for each in backtest(SHOP + 'watch.events.direction = "down"', events).opened
    ] == [58]
    (alert,) = backtest(SHOP + "watch.events.below = 150", shop_events("aaa  aaaa")[100:-100]).alerts
    assert (minute_of(alert.started_at), minute_of(alert.ended_at)) == (3, 5)  # not the halves at each end


def test_rules_give_the_same_across_batches_and_restarts():
    toml = METERS + 'watch.volts = {min_change = 20, below = 200}\nwatch.temp.direction = "up"\nretire_after = "1h"'

    def volts(n, t):
        return np.where(during(t, 400, 40 * n), np.nan, 10 * (t >= 200) - 70 * during(t, 300 + n, 30))

    records = meters(3, 600, volts, lambda n, t: (n - 1) * 5 * during(t, 500, 9))
    expected = scan(toml, records, scores=True)
    assert {each["resolution"] for each in of_type(expected, "alert")} == {None, "recovered", "retired"}
    for seed in range(3):
        assert by_key(replay(toml, records, seed, largest=60)) == by_key(expected)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("watch.volt.above = 1", "'volt', which is no channel.*volts"),
        ("watch.volts = {above = 1, below = 2}", "limits cross.*Swap"),
        ("watch.volts.abov = 1", "no such setting.*above"),
        ("watch.volts.above = nan", "not a finite number"),
        ('watch.volts.direction = "sideways"', "sideways"),
        ('unique = "device"', "many records share"),
        ('peers = "device"', "each would be alone"),
        ('retire_after = "1m"', "no longer than a window"),
    ],
)
def test_a_wrong_rule_is_refused_with_the_remedy(setting, message):
    with pytest.raises(ConfigError, match=message):
        config.parse(METERS + setting)


def test_redelivered_events_are_counted_and_change_nothing():
    events = [event | {"id": f"e{number}"} for number, event in enumerate(shop_events("a" * 60, ("north", "south")))]
    again = events[50 * 400 : 53 * 400]
    repeated = random.Random(0).sample(events + again + again, len(events) + 2 * len(again))
    assert backtest(SHOP, repeated).opened
    found = backtest(SHOP + 'unique = "id"', repeated)
    assert (found.messages, found.rejected) == (backtest(SHOP, events).messages, {"duplicate": 2 * len(again)})


def test_an_id_may_return_in_another_window_or_key_and_may_be_missing():
    records = [each | {"id": 1} for each in meters(2, 5)] + meters(2, 5) + meters(2, 5)
    assert backtest(METERS + 'unique = "id"', records).rejected == {}


def test_which_duplicate_stays_does_not_depend_on_arrival():
    records = [each | {"id": each["time"]} for each in meters(1, 80) + meters(1, 80, seed=1)]
    one, other = (scan(METERS + 'unique = "id"', each, scores=True) for each in (records, records[::-1]))
    assert one == other
