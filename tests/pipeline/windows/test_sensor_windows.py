import random
from collections import defaultdict
from itertools import groupby

import numpy as np
import pytest

from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.windows import sensors
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas import config
from regimewatch.schemas.durations import SECOND
from tests.support import encode

PUMPS = '[streams.s]\nkind = "sensors"\ntime = "t"\nkey = "k"\nchannels = ["a", "b"]\nslot = "2s"\ngrace = "5s"\n'


def decode(stream, records):
    return Records(stream).decode(encode(records), np.arange(len(records)))


def windows_of(settings, records, seed):
    stream, draw, found = config.parse(PUMPS + settings).streams["s"], random.Random(seed), {}
    windower = Windower(stream)
    records = sorted(records, key=lambda record: record["t"] + draw.uniform(0, 4))
    while True:
        size = draw.randrange(1, 60)
        assert windower.add(decode(stream, records[:size]).batch, 0) == []
        records = records[size:]
        for key, run in windower.tensors(
            windower.close(windower.clocks(), caught_up=True) if records else windower.flush()
        ):
            for start, end, values in zip(run.starts // SECOND, run.ends // SECOND, run, strict=True):
                assert (key, start) not in found
                assert len(values) == (end - start) // 2
                found[key, int(start)] = values
        if not records:
            return found


def irregular(seed):
    draw = random.Random(seed)
    times = [time for time in draw.choices(range(400), k=900) if not 100 < time < 170]
    return [
        {"t": time, "k": draw.choice("xy"), "run": time // 37 % 3, "a": draw.random(), "b": draw.choice([None, 0.1])}
        for time in times
    ]


def slot_means(records, start, slots):
    values = np.full((slots, 2), np.nan)
    for slot, channel in np.ndindex(values.shape):
        own = [each["ab"[channel]] for each in records if (each["t"] - start) // 2 == slot]
        if own := [value for value in own if value is not None]:
            values[slot, channel] = np.mean(own)
    return values


def assert_same(settings, records, expected):
    first, second = (windows_of(settings, records, seed) for seed in (0, 1))
    assert first.keys() == second.keys() == expected.keys()
    for place, values in expected.items():
        np.testing.assert_allclose(first[place], values)
        np.testing.assert_array_equal(first[place], second[place])
        assert set(first[place][:, 1][np.isfinite(values[:, 1])]) <= {0.1}


@pytest.mark.parametrize("seed", range(3))
def test_windows_hold_each_slots_mean_whatever_the_arrival(seed, monkeypatch):
    monkeypatch.setattr("regimewatch.pipeline.windows.runs._RUN_CELLS", 25)
    records, groups = irregular(seed), defaultdict(list)
    for record in records:
        groups[record["k"], record["t"] // 10 * 10].append(record)
    assert_same('window = "10s"', records, {place: slot_means(own, place[1], 5) for place, own in groups.items()})


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_is_a_run_of_one_value(seed):
    records, expected = sorted(irregular(seed), key=lambda each: (each["k"], each["t"])), {}
    for (key, _), group in groupby(records, lambda each: (each["k"], each["run"])):
        own = list(group)
        expected[key, own[0]["t"]] = slot_means(own, own[0]["t"], (own[-1]["t"] - own[0]["t"]) // 2 + 1)
    assert_same('cycle = "run"', records, expected)


def test_a_cycle_that_never_ends_is_cut(monkeypatch):
    monkeypatch.setattr(sensors, "MAX_CYCLE_SLOTS", 50)
    found = windows_of('cycle = "run"', [{"t": time, "k": "x", "run": 1, "a": 1} for time in range(250)], 0)
    assert {start: len(values) for (_, start), values in found.items()} == {0: 50, 100: 50, 200: 25}


def test_a_bad_value_costs_only_itself():
    values = [1, float("nan"), "inf", "2", "warm", None, "NA", True, 10**400, [1]]
    records = [{"t": 1, "k": "x", "a": value, "b": 5} for value in values] + [{"t": 1, "k": "x"}]
    decoded = decode(config.parse(PUMPS + 'window = "10s"').streams["s"], records)
    nan = np.nan
    np.testing.assert_array_equal(decoded.batch.numbers.T, [[1, nan, nan, 2, nan, nan, nan, 1, nan, nan], [5] * 10])
    causes = {1: "not_finite", 2: "not_finite", 4: "bad_number", 8: "not_finite", 9: "bad_number", 10: "no_reading"}
    assert {reject.origin: reject.cause for reject in decoded.rejects} == causes
