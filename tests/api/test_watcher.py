import json
import random
import tomllib
from datetime import UTC, datetime

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from regimewatch import ConfigError, InputError, StateError, Watcher, scan
from regimewatch.pipeline.engine.engine import Engine
from tests.support import (
    PUMPS,
    PUMPS_OF_EVERY_KIND,
    SHOP,
    by_key,
    of_type,
    pump_readings,
    readings_of_every_kind,
    regimewatch,
    shop_events,
    write_jsonl,
)

STREAMS = {
    "events": (SHOP, lambda: shop_events("a" * 45 + "bbb   aaa", sites=("north", "south"), rate=100)),
    "sensors": (PUMPS_OF_EVERY_KIND, lambda: readings_of_every_kind(("p1", "p2"))),
    "cycles": (PUMPS.replace('window = "20s"', 'cycle = "batch"'), pump_readings),
}
FORMS = [list, iter, pl.DataFrame, pd.DataFrame, lambda records: [json.dumps(each) for each in records]]


def as_json(messages):
    return json.loads(msgspec.json.encode(messages))


@pytest.fixture(scope="module", params=STREAMS)
def scanned(request, tmp_path_factory):
    folder, (toml, make) = tmp_path_factory.mktemp("watch"), STREAMS[request.param]
    (folder / "regimewatch.toml").write_text(toml)
    records = make()
    done = regimewatch("scan", write_jsonl(folder / "data.jsonl", records), "--scores", cwd=folder)
    printed = list(map(json.loads, done.stdout.splitlines()))
    assert of_type(printed, "alert"), done.stderr
    return folder / "regimewatch.toml", records, printed


@pytest.mark.parametrize(("seed", "largest"), [(0, 10**6), (1, 700), (2, 60)])
def test_any_batches_with_dumps_between_give_what_the_command_gives(scanned, seed, largest):
    config, records, printed = scanned
    draw, watcher, messages, at = random.Random(seed), Watcher(config, scores=True), [], 0
    while at < len(records):
        size = draw.choice([0, 1, draw.randrange(largest)])
        messages += watcher.update(draw.choice(FORMS)(records[at : at + size]))
        at += size
        if draw.random() < 0.3:
            watcher = Watcher.load(watcher.dump())
    assert of_type(as_json(messages), "alert")  # before the end
    assert by_key(as_json(messages + watcher.close())) == by_key(printed)
    assert watcher.rejected == {}


def test_windows_are_scored_on_one_thread_and_the_caller_keeps_its_threads(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    process, seen = Engine.process, []
    monkeypatch.setattr(Engine, "process", lambda *given: (seen.append(threads()), process(*given))[1])
    config, records = tomllib.loads(PUMPS), pump_readings(100)
    for run in (lambda: Watcher(config).update(records), lambda: scan(pl.DataFrame(records), config)):
        seen.clear()
        with threadpool_limits(2):
            run()
            assert (set().union(*seen), threads()) == ({1}, {2})


def test_numpy_and_pandas_values_are_read_as_plain_ones():
    def run(records):
        watcher = Watcher(tomllib.loads(PUMPS), scores=True)
        return watcher.update(records) + watcher.close()

    plain = [each | {"flow": None} for each in pump_readings()]
    clocks = [lambda time: pd.Timestamp(time, unit="s"), lambda time: np.datetime64(time, "s"), np.int64]
    clocks.append(lambda time: datetime.fromtimestamp(time, UTC))
    exotic = [
        each
        | {"time": clocks[row % 4](each["time"]), "device": np.str_("p1"), "pressure": np.float64(each["pressure"])}
        | {"flow": (pd.NA, float("nan"), np.float32("nan"))[row % 3]}
        for row, each in enumerate(plain)
    ]
    assert run(exotic) == run(plain)


def test_records_that_cannot_be_used_are_counted_and_logged_once(caplog):
    watcher, records = Watcher(tomllib.loads(PUMPS)), pump_readings(100)
    watcher.update(records)
    watcher.update(pl.DataFrame(records[:2]))
    watcher = Watcher.load(watcher.dump())
    watcher.update([b"{", records[0]])
    assert watcher.rejected == {"late": 3, "bad_json": 1}
    assert [each.getMessage().split(":")[0] for each in caplog.records] == [
        "Record 101 is rejected as late",
        "Record 103 is rejected as bad_json",
    ]


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (7, "are a int"),
        (pl.DataFrame(pump_readings(5)).drop("device"), "no field 'device'"),
        ([{"device": "\ud800"}], "as JSON"),
    ],
)
def test_a_batch_that_is_refused_changes_nothing(records, cause):
    watcher = Watcher(tomllib.loads(PUMPS))
    watcher.update(pump_readings(30))
    before = watcher.dump()
    with pytest.raises(InputError, match=cause):
        watcher.update(records)
    assert watcher.dump() == before


def test_a_dump_holds_no_secret_and_is_checked_when_loaded():
    saved = Watcher(tomllib.loads(f'[postgres]\nurl = "postgresql://a:hunter2@localhost/b"\n{PUMPS}')).dump()
    assert b"hunter2" not in saved
    newer = saved.replace(b"\n\0\1", b"\n\0\2", 1)
    for data, cause in ((saved[:-1], "corrupt. Load another"), (b"", "not a watcher's"), (newer, "newer Regimewatch")):
        with pytest.raises(StateError, match=cause):
            Watcher.load(data)
    with pytest.raises(ConfigError, match=r"streams\.pumps\.window is '40s'"):
        Watcher.load(saved, tomllib.loads(PUMPS.replace("20s", "40s")))


def test_one_that_was_interrupted_does_not_go_on_without_its_windows(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    watcher = Watcher(tomllib.loads(PUMPS))
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "process", interrupt)
        with pytest.raises(KeyboardInterrupt):
            watcher.update(pump_readings(100))
    with pytest.raises(StateError, match="interrupted"):
        watcher.dump()
