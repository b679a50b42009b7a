"""Counters, angles and error codes become plain levels."""

from itertools import pairwise

import numpy as np
import pytest

from regimewatch.pipeline.channels.converter import Converter
from regimewatch.schemas.durations import MINUTE, SECOND
from tests.pipeline.replay import replay
from tests.support import PUMPS_OF_EVERY_KIND, by_key, of_type, plan_of, readings_of_every_kind, scan

MINUTES = np.arange(2000) * 60.0


def converted(values, seconds=None, setting="", cuts=()):
    """The slots of a minute of one channel. At each of the `cuts`, a slot's number, the state is stored and loaded."""
    toml = f'[streams.s]\nkind = "sensors"\nchannels = ["x"]\nwindow = "1m"\n{setting}'
    stream, numbers = plan_of(toml).stream, np.array(values, float)[:, None]
    times = np.round((np.arange(len(values)) * 60 if seconds is None else seconds) * SECOND).astype(np.int64)
    slots, converter, parts = times // MINUTE, Converter(stream), []
    for low, high in pairwise([0, *cuts, slots[-1] + 1]):
        saved, converter = converter.dump(), Converter(stream)
        converter.load(saved)
        rows = np.flatnonzero((low <= slots) & (slots < high))
        parts.append(converter.convert(numbers[rows], times[rows], slots[rows] - low, high - low)[:, 0])
    return np.concatenate(parts)


def rates(totals, seconds=None):
    return converted(totals, seconds, 'counters = ["x"]')


def angles(degrees, seconds=None):
    return converted(degrees, seconds, 'angles = ["x"]')


def gains(seed=0, mean=600):
    return np.random.default_rng(seed).normal(mean, mean / 20, len(MINUTES)).round()


def slow_rates(totals, seconds):
    """From the first reading to its slot's last, and then from each slot's last reading to the next slot's."""
    lasts = {int(time // 60): (time, total) for time, total in zip(seconds, totals, strict=True) if total == total}
    expected = np.full(int(seconds[-1] // 60) + 1, np.nan)
    for (_, (then, before)), (slot, (now, total)) in pairwise([(0, (seconds[0], totals[0])), *lasts.items()]):
        expected[slot] = (total - before) / (now - then) * 3600
    return expected


def test_a_slot_has_the_rate_up_to_its_last_reading_through_jitter_holes_and_gaps():
    random = np.random.default_rng(0)
    seconds = (np.arange(3000) * 20 + random.uniform(0, 4, 3000)).round(3)
    totals = 18_000 + 2 * seconds + random.uniform(0, 2, 3000)
    totals[random.random(3000) < 0.1] = np.nan
    kept = (seconds < 20_000) | (seconds > 30_000)
    np.testing.assert_allclose(rates(totals[kept], seconds[kept]), slow_rates(totals[kept], seconds[kept]))


@pytest.mark.parametrize(
    ("modulus", "offset"), [(2**16, 0), (2**16, -(2**15)), (2**32, 0), (10**4, 0), (10**6, 0), (6553.6, 0)]
)
def test_a_wrap_around_costs_no_reading(modulus, offset):
    steps = gains()
    totals = (modulus - 30_000 + steps.cumsum()) % modulus + offset
    assert (np.diff(totals) < 0).any()
    np.testing.assert_allclose(rates(totals)[30:], 60 * steps[30:])


@pytest.mark.parametrize("start", [0, 3, 450])
@pytest.mark.parametrize("before", [30_000, 60_000, 5_000_000])
def test_a_restart_gives_no_reading_rather_than_a_wrong_one(before, start):
    steps = gains()
    totals = steps.cumsum()
    totals = totals - totals[40] + np.where(np.arange(len(steps)) < 40, before, start)
    expected = 60 * steps
    expected[[0, 40]] = np.nan
    np.testing.assert_array_equal(rates(totals), expected)


def test_a_zero_while_the_device_boots_is_no_race_afterwards():
    totals = 10**6 + gains().cumsum()
    totals[100] = 0
    found = rates(totals)
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 100, 101]
    assert np.nanmax(found) < 45_000


def test_a_restart_hidden_in_a_gap_gives_no_reading():
    totals, kept = gains().cumsum(), (MINUTES < 6000) | (MINUTES >= 60_000)
    totals[1000:] -= totals[700]
    found = rates(totals[kept], MINUTES[kept])
    assert np.isnan(found[1000])
    assert np.nanmin(found) > 27_000


def test_a_race_and_a_stall_show():
    steps = gains() * np.repeat([1, 5, 0, 1], 500)
    np.testing.assert_array_equal(rates(steps.cumsum())[1:], 60 * steps[1:])


def test_a_steady_meter_has_one_exact_rate():
    assert set(rates((16_000 + 0.3 * np.arange(5000)).round(1))[1:]) == {18}


def test_readings_that_share_a_time_or_nearly_give_no_wild_rate():
    seconds = np.array([0, 60, 60, 60, 119.99, 120.01, 180])
    np.testing.assert_allclose(rates([0, 60, 58, 59, 120, 121, 180], seconds), [np.nan, 3600, np.nan, 3600], 1e-3)


def test_a_slot_has_the_circular_mean():
    degrees = np.random.default_rng(0).normal(0, 20, (500, 6)) % 360
    expected = np.angle(np.exp(1j * np.radians(degrees)).sum(axis=1), deg=True)
    found = angles(degrees.ravel(), np.arange(3000) * 10)
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-9)
    assert found[0] % 360 == pytest.approx(expected[0] % 360)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "detour", [np.full(30, 180), np.full(500, 180), np.linspace(0, 360, 60)], ids=["south", "for long", "right round"]
)
def test_a_wind_that_comes_back_is_where_it_was(detour, seed):
    wind = np.concatenate((np.zeros(1500), detour, np.zeros(200)))
    found = angles((wind + np.random.default_rng(seed).normal(0, 8, len(wind))) % 360)
    assert np.ptp(np.concatenate((found[:1500], found[-200:]))) < 80
    assert abs(found[1500 + len(detour) // 2] - found[:1500].mean()) > 140


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("spin", "noise"), [(0, 5), (0, 20), (7, 1), (-50, 3), (130, 3)])
def test_a_wandering_wind_or_a_turning_shaft_never_jumps(spin, noise, seed):
    path = np.random.default_rng(seed).normal(spin, noise, 5000).cumsum()
    assert np.ptp(path) > 200
    np.testing.assert_allclose(np.diff(angles(path % 360))[5:], np.diff(path)[5:], atol=1e-6)


def test_a_shaft_turns_on_through_a_gap():
    kept = (MINUTES < 6000) | (MINUTES > 9000)
    np.testing.assert_allclose(angles(MINUTES[kept] / 2 % 360, MINUTES[kept])[kept], MINUTES[kept] / 2)


def test_a_gusty_wind_stays_in_its_turn():
    assert np.abs(np.diff(np.percentile(angles(np.random.default_rng(0).normal(0, 55, 5000) % 360), [1, 99]))) < 300


@pytest.mark.parametrize(
    "code", [327.67, 32767 * 0.1, float(np.float32(655.35)), -327.68, 65535, 2**31 - 1, 2**32 - 1, -999, 9999.9, -99.9]
)
def test_a_register_limit_far_from_the_rest_is_no_reading_however_long_it_stays(code):
    values = np.random.default_rng(0).normal(-18, 0.3, 3000)
    values[[1, 7, 8]] = values[600:2400] = code
    slots = np.where(values == code, np.nan, values).reshape(-1, 3)
    expected = [np.nan if np.isnan(slot).all() else np.nanmean(slot) for slot in slots]
    np.testing.assert_allclose(converted(values, np.arange(3000) * 20), expected)


@pytest.mark.parametrize(
    "values",
    [
        [3, 2, 99.9, 99, 100, 3],
        [1002, 1002, 1002, 999, 999],
        [0, 1003, 0, 0, 999, 0],
        [20, 21, 327.66, 5000],
        [65535, 65535, 65535],
    ],
    ids=["a full CPU", "a barometer", "a second state", "a real fault", "a constant"],
)
def test_true_readings_are_kept(values):
    assert converted(values).tolist() == values


@pytest.mark.parametrize("setting", ["", 'counters = ["x"]', 'angles = ["x"]'])
def test_wild_input_stays_in_bounds_and_cuts_change_nothing(setting):
    random = np.random.default_rng(0)
    seconds = np.sort(random.integers(0, 60_000, 3000))
    values = random.choice([0, 1, 359, 5000, 65535, 1e100, -1e100, 1e-300, np.nan], 3000)
    whole = converted(values, seconds, setting)
    assert np.nanmax(np.abs(whole)) <= 1e100
    np.testing.assert_array_equal(converted(values, seconds, setting, range(1, 990, 7)), whole)


def test_a_worker_that_restarts_equals_scan():
    readings = readings_of_every_kind(devices=("p1", "p2"))
    expected = scan(PUMPS_OF_EVERY_KIND, readings, scores=True)
    named = {reason["field"] for alert in of_type(expected, "alert") for reason in alert["reasons"]}
    assert {"litres", "vane"} <= named
    assert by_key(replay(PUMPS_OF_EVERY_KIND, readings, seed=0, largest=300)) == by_key(expected)
