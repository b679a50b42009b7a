"""Channels are added, removed and reordered, and those that stay go on as they were."""

import json
from functools import cache

import msgspec
import numpy as np
import pytest

from regimewatch import Watcher
from regimewatch.pipeline.engine.plan import shape_change
from regimewatch.schemas.errors import ConfigError
from tests.support import START, by_key, of_type, plan_of

T0 = int(START.timestamp())
CHANGE, END = 3010, 6000
"""Seconds. The change falls inside a window, and inside the fault."""
FAULT = range(2900, 3600)
BUSY = (range(1000, 1600), range(4600, 5200))
"""A second mode, which the level of `current` shows."""
BEFORE = ["pressure", "current", "flow"]
MANY = [f"extra{number}" for number in range(70)]


def config(channels, **settings):
    kinds = {"counters": ["litres", "kwh"], "angles": ["vane"]}
    kinds = {kind: [name for name in names if name in channels] for kind, names in kinds.items()}
    shape = {"kind": "sensors", "time": "time", "window": "20s", "slot": "1s", "accept_after": "1d"}
    return shape | kinds | {"channels": channels} | settings


@cache
def readings(busy=BUSY, fault=FAULT, extras=False):
    random, seconds = np.random.default_rng(0), np.arange(END)

    def noise(size):
        return random.normal(0, size, END)

    load = np.sin(seconds * np.pi / 10)
    columns = {
        "time": T0 + seconds,
        "pressure": 5 + 0.3 * load + noise(0.1) + 3 * np.isin(seconds, fault),
        "current": 12 + load + noise(0.3) + 9 * np.isin(seconds, [each for span in busy for each in span]),
        "flow": 40 + noise(1),
        "heat": 70 + 2 * load + noise(0.2),
        "litres": np.cumsum(300 + noise(10)).round() % 2**16,
        "kwh": np.cumsum(2 + noise(0.1)),
        "vane": noise(4) % 360,
    }
    columns |= {name: noise(1) for name in MANY if extras}
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def watch(records, *stages, cut=CHANGE, batch=END, **settings):
    """The messages after `cut`, where the channels change from the first list to each of the others."""
    watcher = Watcher(config(stages[0], **settings), scores=True)
    watcher.update(records[:cut])
    for channels in stages[1:]:
        watcher = Watcher.load(watcher.dump(), config(channels, **settings))
    messages = []
    for first in range(cut, len(records), batch):
        messages += watcher.update(records[first : first + batch])
        watcher = Watcher.load(watcher.dump())
    messages += watcher.close()
    assert not watcher.rejected
    return json.loads(msgspec.json.encode(messages))


def outline(messages):
    alerts = [(each["id"], each["status"], each["resolution"]) for each in of_type(messages, "alert")]
    shifts = [(each["from_regime"], each["to_regime"], each["is_new"]) for each in of_type(messages, "regime_shift")]
    return alerts, shifts


def subjects(messages, status="open"):
    return [each["reasons"][0]["field"] for each in of_type(messages, "alert", status=status)]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (BEFORE, [*BEFORE, "heat"]),
        (BEFORE, ["heat", *BEFORE]),
        (BEFORE, ["pressure", "litres", "current", "vane", "flow"]),
        (BEFORE, BEFORE[::-1]),
        (BEFORE, ["pressure", "current"]),
        (BEFORE, ["current", "heat", "pressure"]),
        (["pressure", "current"], [*BEFORE, "heat", "litres", "kwh", "vane"]),
        (["litres", "vane", *BEFORE, "kwh"], ["kwh", "current", "pressure", "vane"]),
        (BEFORE, ["pressure", *MANY, "current", "flow"]),
    ],
    ids=["last", "first", "kinds", "reordered", "removed", "swapped", "from two", "kinds removed", "many"],
)
def test_the_open_alert_and_the_regimes_go_on(before, after):
    records = readings(extras=MANY[0] in after)
    alerts, shifts = outline(watch(records, before))
    assert alerts[0][1:] == ("resolved", "recovered")
    assert shifts[-3:] == [(3, 1, False), (1, 2, False), (2, 1, False)]
    assert outline(watch(records, before, after)) == (alerts, shifts)


def test_one_channel_gains_a_second_and_two_lose_one():
    for before, after in ((["current"], ["flow", "current"]), (["flow", "current"], ["current"])):
        assert outline(watch(readings(), before, after)) == outline(watch(readings(), before))


def test_reordering_changes_no_score_of_signal():
    def scores(*stages):
        return [each["score"] for each in of_type(watch(readings(), *stages), "score", detector="signal")]

    before = ["litres", "vane", *BEFORE, "kwh"]
    assert scores(before, before[::-1]) == pytest.approx(scores(before), rel=1e-4)


def changed(records, channel, seconds, value):
    """None leaves the reading out."""
    return [each | {channel: value} if at in seconds else each for at, each in enumerate(records)]


QUIET = {"busy": (), "fault": ()}


def test_an_old_channel_alerts_at_once_and_a_new_one_after_its_warmup():
    records = changed(readings(**QUIET), "flow", range(CHANGE + 5, CHANGE + 15), 90)
    records = changed(records, "heat", [*range(CHANGE + 400, CHANGE + 403), *range(CHANGE + 1500, CHANGE + 1510)], 75)
    records = changed(records, "heat", range(CHANGE + 1500, CHANGE + 1510), 120)
    records = changed(records, "heat", range(CHANGE + 200, CHANGE + 260), None)
    assert subjects(watch(records, BEFORE, ["heat", *BEFORE])) == ["flow", "heat"]


@pytest.mark.parametrize("batch", [END, 333])
def test_a_channel_that_devices_begin_to_send_later_is_no_news(batch):
    records = changed(readings(**QUIET), "heat", range(CHANGE + 1200), None)
    assert outline(watch(records, BEFORE, ["pressure", "heat", "current", "flow"], batch=batch)) == ([], [])


def test_batches_and_restarts_change_nothing_after_a_change():
    records = changed(readings(), "heat", range(CHANGE + 900), None)
    stages = BEFORE, ["heat", "current", "pressure"]
    assert by_key(watch(records, *stages, batch=97)) == by_key(watch(records, *stages))


def test_a_duty_cycle_that_the_key_knows_stays_one_regime():
    records = [each | {"flow": each["flow"] + 50 * (at // 80 % 2)} for at, each in enumerate(readings(**QUIET))]
    assert outline(watch(records, BEFORE, ["heat", *BEFORE]))[1] == outline(watch(records, BEFORE))[1]


def test_a_faster_channel_does_not_make_the_others_missing():
    slow = [each | {"time": T0 + 30 * at} for at, each in enumerate(readings(**QUIET)[:1300])]
    heat = [each["heat"] for each in readings(**QUIET)]
    fast = [{"time": T0 + 30_000 + at, "heat": heat[at % END]} for at in range(9000) if at % 30]
    records = sorted(slow + fast, key=lambda each: each["time"])
    messages = watch(records, BEFORE, [*BEFORE, "heat"], cut=1000, window="1m")
    assert of_type(messages, "alert") == []


def test_an_alert_about_a_removed_channel_ends_as_reset():
    messages = watch(readings(busy=()), BEFORE, ["current", "flow"])
    assert [each[1:] for each in outline(messages)[0]] == [("resolved", "reset")]


def test_channels_that_disagree_stay_in_their_alert_when_another_is_removed():
    records = [
        each | {"heat": 140 - each["heat"]} if at in FAULT else each for at, each in enumerate(readings(**QUIET))
    ]
    before = ["flow", "heat", "current", "pressure"]
    expected = of_type(watch(records, before), "alert")
    found = of_type(watch(records, before, before[:0:-1]), "alert")
    assert expected
    assert [(each["id"], each["resolution"]) for each in found] == [(each["id"], "recovered") for each in expected]


def test_a_quiet_key_skips_the_lists_in_between():
    assert outline(watch(readings(), BEFORE, ["flow"], [*BEFORE, "heat"]))[1] == outline(watch(readings(), BEFORE))[1]


def test_a_detector_that_cannot_carry_over_starts_afresh_by_itself():
    messages = watch(readings()[: CHANGE + 300], BEFORE, [*BEFORE, "heat"], detectors={"signal": {}, "mfad": {}})
    first = {name: of_type(messages, "score", detector=name)[0]["score"] for name in ("signal", "mfad")}
    assert first["mfad"] is None
    assert first["signal"] is not None
    assert of_type(messages, "alert") == []  # the one about the pressure is still open


def test_a_channel_that_stays_must_keep_its_kind():
    saved = Watcher(config(BEFORE)).dump()
    with pytest.raises(ConfigError, match="counters is"):
        Watcher.load(saved, config([*BEFORE, "litres"], counters=["litres", "flow"]))


def test_the_channels_of_version_1_are_remembered_through_later_changes():
    def plan(channels):
        return plan_of(msgspec.toml.encode({"streams": {"pumps": config(channels)}}).decode())

    shape = plan(BEFORE).shape()
    for channels in (["flow", "litres"], ["vane"]):
        following = plan(channels).following(shape)
        assert shape_change("pumps", shape, following.shape()) is None
        assert following.unnamed_channels == BEFORE
        shape = following.shape()
