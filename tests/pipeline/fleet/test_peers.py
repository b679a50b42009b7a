import numpy as np
import pytest

import regimewatch
from regimewatch.schemas.config import parse_tables
from tests.pipeline.meters import METERS, as_dicts, backtest, during, meters, minute_of, spans
from tests.support import SHOP, by_key, of_type, shop_events

PEERS = METERS + "peers = true\n"


def test_a_device_that_was_wrong_from_its_first_reading_is_found_in_minutes():
    records = meters(30, 60, volts=lambda n, _: -50 if n == 7 else n % 5)
    (alert,) = backtest(PEERS, records).opened
    assert (alert.key, minute_of(alert.raised_at), alert.detectors) == ("d07", 3, ["peers"])
    assert alert.reasons[0].text.startswith("unlike its peers: volts is 1")
    assert alert.reasons[0].expected == pytest.approx(232, abs=1.5)
    assert backtest(METERS, records).opened == []


def test_a_new_device_is_watched_during_its_warm_up_and_recovers():
    def volts(n, t):
        return np.where(t < 100, np.nan, 40 * during(t, 110, 10)) if n == 0 else 0

    assert spans(backtest(PEERS, meters(12, 140, volts)).alerts) == [("d00", 110, 120, "recovered")]


def test_groups_are_compared_within_themselves():
    def volts(n, _):
        return -110 * (n < 10 or n == 15)

    records = meters(20, 20, volts, site=lambda n: "us" if n < 10 else "eu")
    assert backtest(PEERS, records).opened == []  # two kinds, each of them common
    found = backtest(METERS + 'peers = "site"', records)
    assert [(each.keys, each.status) for each in found.incidents] == [(["d15"], "open")]
    assert found.incidents[0].peer_group == "eu"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [5, 12, 200])
def test_a_healthy_fleet_of_unequal_devices_raises_nothing(count, seed):
    random = np.random.default_rng(seed)
    offsets, loads = random.normal(0, 3, count), 20 * random.lognormal(0, 0.6, count)
    records = meters(count, 25, lambda n, t: offsets[n] + 30 * (t > 12 + n % 2), lambda n, _: loads[n] - 20, seed)
    assert backtest(PEERS, records).opened == []


def test_too_few_keys_are_not_compared():
    assert backtest(PEERS, meters(4, 20, lambda n, _: -200 * (n == 0))).opened == []


def test_a_fault_that_the_key_has_found_itself_is_not_raised_twice():
    found = backtest(PEERS, meters(12, 200, lambda n, t: -50 * during(t, 150, 20) * (n == 3)))
    assert [(each.key, each.detectors) for each in found.opened] == [("d03", ["signal"])]


def test_a_difference_is_accepted_in_time_and_a_further_one_alerts_again():
    records = meters(12, 28, lambda n, t: (n == 3) * np.where(t < 18, 40, 120))
    found = backtest(PEERS + 'accept_after = "10m"', records)
    assert spans(found.alerts) == [("d03", 0, 10, "accepted"), ("d03", 18, None, None)]


def test_rules_and_mutes_apply():
    records = meters(12, 20, lambda n, _: -50 * (n == 3))
    assert backtest(PEERS + 'watch.volts.direction = "up"', records).opened == []
    assert backtest(PEERS + 'mute = [{from = 2024-03-01, until = 2024-03-02, keys = ["d03"]}]', records).opened == []


def test_angles_are_compared_around_the_circle():
    records = meters(12, 10, lambda n, _: -230 + (180 if n == 3 else 356 + n) % 360)
    (alert,) = backtest(PEERS + 'angles = ["volts"]', records).opened
    assert (alert.key, alert.reasons[0].observed) == ("d03", pytest.approx(180, abs=4))


def test_a_site_whose_mix_is_unlike_the_others_is_found():
    healthy = shop_events("a" * 10, [f"site-{number}" for number in range(8)])
    events = sorted(healthy + shop_events("b" * 10, ["odd"], seed=1), key=lambda each: each["time"])
    (alert,) = backtest(SHOP + "peers = true", events).opened
    assert alert.key == "odd"
    assert ("status", "error") in [(reason.field, reason.value) for reason in alert.reasons]


def test_a_key_that_is_retired_takes_its_alert_with_it():
    records = meters(12, 40, lambda n, t: np.where(t < 15, -50, np.nan) if n == 3 else 0)
    found = backtest(PEERS + 'retire_after = "10m"', records)
    assert [(each.key, each.resolution) for each in found.alerts] == [("d03", "retired")]


def test_a_watcher_that_is_dumped_and_loaded_gives_the_same():
    records = meters(12, 60, lambda n, t: -50 * (n == 3) * (t < 25))
    watcher, messages = regimewatch.Watcher(parse_tables(PEERS)), []
    for at in range(0, len(records), 50):
        messages += watcher.update(records[at : at + 50])
        watcher = regimewatch.Watcher.load(watcher.dump())
    expected = backtest(PEERS, records).messages
    assert len(of_type(expected, "alert")) == 2
    assert by_key(as_dicts(messages + watcher.close())) == by_key(expected)


def test_a_second_faulty_device_does_not_make_the_first_look_recovered():
    found = backtest(PEERS, meters(12, 200, lambda n, t: 50 * (n == 0) + 40 * (n == 1) * (t >= 150)))
    assert spans(found.alerts) == [("d00", 0, None, None), ("d01", 150, None, None)]


def test_a_change_that_was_accepted_does_not_return_as_a_difference_from_the_peers():
    found = backtest(PEERS + 'accept_after = "1h"', meters(12, 300, lambda n, t: 40 * (n == 1) * (t >= 150)))
    assert [(each.detectors, each.resolution) for each in found.alerts] == [(["signal"], "accepted")]


def test_it_is_no_recovery_when_the_peers_spread_out():
    found = backtest(PEERS, meters(12, 25, lambda n, t: 50 if n == 0 else 8 * (n - 6) * (t >= 10)))
    assert spans(found.alerts) == [("d00", 0, None, None)]
