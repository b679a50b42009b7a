"""What every registered detector must do, whatever its method."""

from functools import cache

import numpy as np
import pytest

from regimewatch.pipeline.detectors import registry
from tests.pipeline.replay import replay
from tests.support import PUMPS, SHOP, by_key, of_type, pump_readings, scan, shop_events

CYCLES = PUMPS.replace('window = "20s"', 'cycle = "batch"')
STREAMS = {"events": [SHOP], "sensors": [PUMPS, CYCLES]}
CASES = [
    pytest.param(f"{toml}\n[{toml.split('[')[1].split(']')[0]}.detectors.{name}]", id=f"{name}-{kind}-{number}")
    for kind, names in registry.BUILT_IN.items()
    for name in names
    if name not in ("itime", "shapelets")  # they need a model, and have these tests in their own folders
    for number, toml in enumerate(STREAMS[kind])
]
SENSOR_CASES = [case for case in CASES if "sensors" in case.values[0]]
CHANNELS = ("pressure", "current", "flow")


@cache
def records_for(is_events):
    return shop_events("a" * 40 + "bbB  aaaa", rate=60) if is_events else pump_readings()


@cache
def baseline(toml):
    return by_key(scan(toml, records_for("events" in toml), scores=True))


@pytest.mark.parametrize("toml", CASES)
def test_it_has_an_opinion_after_warm_up(toml):
    assert any(each["score"] for each in of_type(baseline(toml), "score"))


@pytest.mark.parametrize("toml", CASES)
def test_batches_and_restarts_change_nothing(toml):
    assert by_key(replay(toml, records_for("events" in toml), seed=0, largest=90)) == baseline(toml)


@pytest.mark.parametrize("toml", CASES)
def test_it_is_causal(toml):
    records = records_for("events" in toml)
    early = of_type(scan(toml, records[: len(records) * 9 // 10], scores=True), "score")[:-1]
    assert early == of_type(baseline(toml), "score")[: len(early)]


@pytest.mark.parametrize("toml", SENSOR_CASES)
def test_units_and_offsets_change_nothing(toml):
    records = [
        each | {"pressure": each["pressure"] * 1000 + 101_325, "current": each["current"] / 100}
        for each in records_for(False)
    ]
    messages = by_key(scan(toml, records, scores=True))

    def outline(messages):
        return [[each.get(name) for name in ("type", "id", "status", "to_regime", "start")] for each in messages]

    assert outline(messages) == outline(baseline(toml))
    scores = [
        [np.nan if each["score"] is None else each["score"] for each in of_type(run, "score")]
        for run in (messages, baseline(toml))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("toml", SENSOR_CASES)
def test_odd_channels_leave_the_rest_scored(toml):
    records = [dict(each) for row, each in enumerate(records_for(False)) if not 300 < row < 400]
    for row, record in enumerate(records):
        record["flow"] = 20.0 if row > 150 else None
        record["current"] = None if row > 800 else 1e99 if row == 500 else record["current"]
    scores = of_type(scan(toml, records + records[:50], scores=True), "score")[-8:-1]
    assert all(each["score"] is not None for each in scores)


@pytest.mark.parametrize("toml", SENSOR_CASES)
def test_a_constant_with_a_last_digit_is_no_alert(toml):
    records = [
        each | dict.fromkeys(CHANNELS, 20.0 + 1e-6 * (row >= 900)) for row, each in enumerate(records_for(False))
    ]
    messages = scan(toml, records, scores=True)
    assert of_type(messages, "alert") == []
    assert of_type(messages, "score")[-2]["score"] is not None
