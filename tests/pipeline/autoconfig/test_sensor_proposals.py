"""What `init` makes of each kind of channel."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.schemas import config

ROWS = 1500
STEPS = np.arange(ROWS)


def normal(mean, deviation, seed=0):
    return np.random.default_rng(seed).normal(mean, deviation, ROWS).round(2)


def sometimes(share, seed=1):
    return np.random.default_rng(seed).random(ROWS) < share


def proposal(seconds=STEPS * 60, **columns):
    columns = {"time": 1_740_960_000 + seconds} | columns
    sample = Sample({name: np.asarray(column).tolist() for name, column in columns.items()})
    text = propose(sample, Path("sample.csv"), "s", {})
    config.parse(text)
    return text


def proposed(seconds=STEPS * 60, **columns):
    return tomllib.loads(proposal(seconds, **columns))["streams"]["s"]


TOTAL = normal(600, 30).round().cumsum()
KINDS = {
    "a meter": ("x", 18_000 + normal(0.5, 0.1).cumsum(), "counters"),
    "a restart": ("x", TOTAL - np.where(STEPS >= 700, TOTAL[700], -5e6), "counters"),
    "16 bits": ("x", TOTAL % 2**16, "counters"),
    "signed": ("x", TOTAL % 2**16 - 2**15, "counters"),
    "rare errors": ("x", sometimes(0.05).cumsum(), "counters"),
    "a dropout": ("x", np.where(sometimes(0.003), 0, TOTAL), "counters"),
    "an error code": ("x", np.where(sometimes(0.01), 2**32 - 1, TOTAL), "counters"),
    "steps of one": ("cycle_count", STEPS + 7000, "counters"),
    "like a port": ("export_kwh", STEPS // 20, "counters"),
    "like a key": ("water_meter", sometimes(0.05).cumsum(), "counters"),
    "each day anew": ("energyToday", TOTAL - TOTAL[STEPS // 96 * 96], "counters"),
    "a noisy trend": ("x", STEPS + normal(0, 2), "channels"),
    "a trend that never falls": ("x", 10 * STEPS + normal(0, 1), "channels"),
    "a rounded trend": ("x", (STEPS / 170).round(1), "channels"),
    "a filling disk": ("disk_used", TOTAL, "channels"),
    "a sawtooth": ("x", TOTAL % 150_000, "channels"),
    "a tank": ("x", 2e4 + TOTAL % 50_000, "channels"),
    "a gauge with a counter's name": ("total_power", normal(50, 5), "channels"),
    "a clock": ("uptime", STEPS % 900 * 60, None),
    "a clock in ms": ("x", STEPS * 60_000 + normal(0, 20).round(), None),
    "a row number": ("x", STEPS, None),
    "a frame number": ("x", STEPS % 256, None),
    "an id with holes": ("order_no", TOTAL, None),
    "a named angle": ("WindDir", normal(200, 10), "angles"),
    "an angle about north": ("x", normal(0, 8) % 360, "angles"),
    "an angle about south": ("x", normal(0, 8) % 360 - 180, "angles"),
    "a shaft": ("x", normal(11, 1).cumsum() % 360, "angles"),
    "a bearing": ("bearing_temp", normal(60, 1), "channels"),
    "radians": ("heading", normal(3, 0.5), "channels"),
    "a load of 0 or 350": ("x", STEPS // 20 % 2 * normal(350, 2), "channels"),
}


@pytest.mark.parametrize(("name", "values", "setting"), KINDS.values(), ids=KINDS)
def test_the_kind_of_a_channel(name, values, setting):
    table = proposed(volts=normal(230, 1, 5), **{name: values})
    found = {each for each in ("channels", "counters", "angles") if name in table.get(each, ())}
    assert found == ({"channels", setting} if setting else set())


def test_it_says_why():
    text = " ".join(proposal(litres=TOTAL % 2**16, uptime=STEPS * 60).replace("#", "").split())
    assert "litres: it never falls, but for 13 wrap-arounds." in text
    assert "uptime: it is a clock." in text


def test_kinds_are_found_for_each_key_and_with_one_reading_a_record():
    sensor, device = np.tile(["flow", "flow", "pump", "pump"], ROWS), np.tile(["a", "b"], 2 * ROWS)
    value = np.column_stack((TOTAL, TOTAL + 1e6, np.where(STEPS % 9, "ON", "OFF"), ["ON"] * ROWS)).ravel()
    table = proposed(STEPS.repeat(4) * 60, device=device, sensor=sensor, value=value)
    assert (table["key"], table["channels"], table["counters"]) == ("device", ["flow", "pump"], ["flow"])
    assert "missing" not in table


@pytest.mark.parametrize("code", [327.67, 3276.7, -327.68, 655.35, 65535, 32767, -999, 9999.9, -127, 85, 888.8, -1])
def test_an_error_code_is_found_beside_a_real_fault(code):
    temp = normal(4, 0.3) + 10 * (STEPS // 50 == 20)
    assert proposed(temp=np.where(sometimes(0.004), code, temp))["missing"] == [code]


def test_several_codes_and_long_outages_are_found():
    temp = np.select([STEPS // 300 == 2, sometimes(0.01), sometimes(0.01, 2)], [-999, 327.67, 655.35], normal(4, 1))
    assert proposed(temp=temp)["missing"] == [-999, 327.67, 655.35]


TRUE_READINGS = {
    "off": np.where(sometimes(0.02), 0, normal(800, 10)),
    "idle": np.where(sometimes(0.02), 5, normal(800, 10)),
    "saturated": np.where(sometimes(0.02), 100, normal(10, 1)),
    "nearly saturated": np.where(sometimes(0.02), 99, normal(10, 2).round()),
    "a set point": np.where(STEPS // 30 % 12 == 5, 85, normal(20, 1)),
    "a deep freeze": np.where(STEPS // 30 % 12 == 5, -20, normal(4, 0.3)),
    "a stuck fault": np.where(STEPS // 30 % 12 == 5, 500, normal(20, 1)),
    "spikes": np.where(sometimes(0.02), normal(300, 1, 3).round(), normal(20, 1)),
    "bursts": np.where(sometimes(0.01), 40, sometimes(0.1, 2)),
    "no signal": np.where(sometimes(0.02), -100, normal(-60, 2).round()),
}


@pytest.mark.parametrize("values", TRUE_READINGS.values(), ids=TRUE_READINGS)
def test_a_true_reading_is_no_error_code(values):
    assert "missing" not in proposed(x=values)


def test_one_channels_code_is_kept_from_another():
    temp = np.where(sometimes(0.01), 85, normal(4, 0.3))
    assert proposed(temp=temp, humidity=normal(50, 3))["missing"] == {"temp": [85]}
    temp = np.where(sometimes(0.01), "open", normal(4, 0.3))
    assert proposed(temp=temp, door=np.where(STEPS % 50, "closed", "open"))["missing"] == {"temp": ["open"]}


def test_one_key_may_be_a_switch_where_another_has_numbers():
    state = np.column_stack((normal(20, 1), np.where(STEPS % 50, "off", "on"))).ravel()
    table = proposed(
        STEPS.repeat(2) * 60, entity_id=["hall", "door"] * ROWS, state=np.where(STEPS.repeat(2) % 99, state, "lost")
    )
    assert (table["key"], table["channels"], table["missing"]) == ("entity_id", ["state"], ["lost"])


@pytest.mark.parametrize("others", [{}, {"temp": normal(20, 1)}], ids=["alone", "beside a number"])
@pytest.mark.parametrize(
    "values", [np.where(STEPS % 50, "Running", "Stopped"), ["ON"] * ROWS, STEPS % 9 > 0, [True] * ROWS, STEPS // 7 % 2]
)
def test_a_switch_is_a_channel(values, others):
    table = proposed(STEPS * 60 + normal(0, 9), pump_state=values, **others)
    assert (table["kind"], table["channels"], table.get("key")) == ("sensors", ["pump_state", *others], None)


def test_yes_and_no_at_random_times_are_events():
    seconds = np.random.default_rng(0).exponential(5, ROWS).cumsum().round(3)
    table = proposed(seconds, paid=np.where(sometimes(0.3), "yes", "no"), new=sometimes(0.5), amount=normal(20, 3))
    assert (table["kind"], table["attributes"]) == ("events", ["paid", "new"])


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize(
    ("interval", "window", "slot"),
    [
        (0.25, "2500ms", "250ms"),
        (1, "10s", "1s"),
        (5, "1m", "5s"),
        (7, "56s", "7s"),
        (20, "1m", "20s"),
        (45, "45s", "45s"),
        (60.5, "1m", "1m"),
        (90, "90s", "90s"),
        (180, "3m", "3m"),
        (4 * 3600, "4h", "4h"),
    ],
)
def test_the_slot_is_the_interval_and_the_window_only_as_long_as_it_needs(interval, window, slot, jitter):
    seconds = (STEPS + np.random.default_rng(0).uniform(-jitter, jitter, ROWS)) * interval
    kept = ~sometimes(0.1)
    table = proposed(seconds[kept].round(3), x=normal(5, 1)[kept])
    assert (table["window"], table["slot"]) == (window, slot)
