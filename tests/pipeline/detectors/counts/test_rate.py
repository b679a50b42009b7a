import numpy as np
import pytest

from tests.pipeline.volumes import Volumes, draw, office
from tests.support import SHOP, minute, of_type, scan, shop_events


@pytest.mark.parametrize("mean", [0.05, 5, 100, 100_000])
@pytest.mark.parametrize("dispersion", [0, 0.05, 0.6])
def test_a_steady_stream_is_quiet(mean, dispersion):
    assert len(Volumes("1m").feed(draw(np.full(2000, mean), 1, dispersion)).episodes) <= 2


@pytest.mark.parametrize("mean", [100, 10_000])
def test_a_surge_a_silence_and_a_drop(mean):
    means = np.full(140, float(mean))
    means[35], means[60:63], means[100:105] = 5 * mean, 0, mean / 5
    volumes = Volumes("1m").feed(draw(means, 2))
    assert volumes.episodes == [(35, 36), (60, 63), (100, 105)]
    assert [text.split(":")[0] for text in volumes.texts] == ["surge", "silence", "drop"]


def test_a_slow_stream_is_found_silent_in_time():
    means = np.full(200, 2.0)
    means[100:150] = 0
    ((start, end),) = Volumes("1m").feed(draw(means, 3)).episodes
    assert 100 < start < 120
    assert 150 <= end < 155


def test_nights_are_quiet_but_a_missing_morning_is_not():
    means = office(20, 24, 200)
    assert Volumes().feed(draw(means, 4, 0.01)).episodes == []
    means[9 * 24 : 10 * 24], means[12 * 24 + 3] = 0, 150
    assert [start for start, _ in Volumes().feed(draw(means, 4, 0.01)).episodes] == [9 * 24 + 9, 12 * 24 + 3]


@pytest.mark.parametrize(("window", "per_day"), [("1h", 24), ("10m", 144), ("1m", 1440)])
def test_a_rhythm_that_has_been_seen_once_raises_nothing(window, per_day):
    episodes = Volumes(window).feed(draw(office(30, per_day, 200, weekend=0), 5, 0.01)).episodes
    assert {start // per_day for start, _ in episodes} <= {0, 5, 6}


def test_a_weekday_with_a_weekends_volume():
    means = np.tile([1000, 1000, 1000, 1000, 1000, 200, 100.0], 20)
    means[72] = 200
    assert Volumes("1d").feed(draw(means, 6, 0.005)).episodes == [(72, 73)]


def test_a_lasting_change_becomes_the_new_normal_after_accept_after():
    counts = draw([1000] * 100 + [3000] * 400, 7)
    assert Volumes("1m").feed(counts).episodes == [(100, None)]
    assert Volumes("1m", 'accept_after = "1h"').feed(counts).episodes == [(100, 160)]


def test_a_file_that_starts_and_ends_within_a_window_raises_nothing():
    assert of_type(scan(SHOP, shop_events("a" * 50)[150:-170]), "alert") == []


def test_events_end_to_end():
    alerts = of_type(scan(SHOP, shop_events("a" * 40 + "A" + "a" * 19 + "   " + "a" * 9)), "alert", status="resolved")
    assert [(each["started_at"], each["ended_at"], each["detectors"]) for each in alerts] == [
        (minute(40), minute(41), ["rate"]),
        (minute(60), minute(63), ["rate"]),
    ]


def test_a_change_of_the_clocks_raises_nothing():
    toml = SHOP.replace('"1m"', '"2h"').replace('"10s"', '"2h"') + 'timezone = "Europe/Paris"'
    for change in (1_711_846_800, 1_729_990_800):
        events = [{"time": time, "site": "s"} for time in range(change - 5 * 86400, change + 86400, 20)]
        assert of_type(scan(toml, events), "alert") == []


def test_a_local_day_of_23_or_25_hours_is_one_window_and_no_alert():
    toml = SHOP.replace('"1m"', '"1d"').replace('"10s"', '"1h"') + 'timezone = "Europe/Paris"'
    for change in (1_711_846_800, 1_729_990_800):
        events = [{"time": time, "site": "s"} for time in range(change - 40 * 86400, change + 3 * 86400, 120)]
        messages = scan(toml, events, scores=True)
        assert of_type(messages, "alert") == []
        assert len(of_type(messages, "score", detector="rate")) == 44
