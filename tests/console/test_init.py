import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest

from regimewatch.console.init import run_init
from regimewatch.console.scan import run_scan
from regimewatch.schemas import config
from regimewatch.schemas.errors import ConfigError, InputError
from tests.support import SHOP, pump_readings, regimewatch, shop_events, write_jsonl


def init(path, **given):
    run_init(target := path.with_name("regimewatch.toml"), [path], None, given, force=True)
    (table,) = tomllib.loads(target.read_text())["streams"].values()
    return table


def test_events_leave_out_ids_and_free_text(tmp_path, capsys):
    extras = ({"request_id": f"r{n}", "message": f"user {n % 50} did a thing", "n": n} for n in range(10**6))
    table = init(
        write_jsonl(
            tmp_path / "shop.jsonl", [event | extra for event, extra in zip(shop_events(), extras, strict=False)]
        )
    )
    assert table == {"kind": "events", "time": "time", "attributes": ["page", "status"], "window": "10s", "slot": "1s"}
    output = capsys.readouterr().out
    assert "request_id: it is an id" in output
    assert "message: it is free text" in output


def test_sensors_get_their_key(tmp_path):
    readings = [
        {name: value for name, value in each.items() if name != "batch"} for each in pump_readings(devices="ab")
    ]
    expected = {"kind": "sensors", "time": "time", "key": "device", "window": "10s", "slot": "1s"}
    assert init(write_jsonl(tmp_path / "p.jsonl", readings)) == expected | {"channels": ["pressure", "current", "flow"]}

    rows = [
        {"ts": each["time"], "device": each["device"], "sensor": name, "value": each[name]}
        for each in readings
        for name in ("flow", "current")
    ]
    pivoted = {"time": "ts", "pivot": ["sensor", "value"], "channels": ["flow", "current"]}
    assert init(write_jsonl(tmp_path / "p.jsonl", rows)) == expected | pivoted


def spreadsheet(path, hours):
    random, lines = np.random.default_rng(0), ["Station 4;;;;", "Date;Time;CO;anomaly;"]
    for hour in range(hours):
        value = "-200" if hour % 37 == 5 else f"{random.normal(5, 1):.1f}".replace(".", ",")
        lines.append(f"{datetime(2004, 3, 1) + timedelta(hours=hour):%d/%m/%Y;%H.%M.%S};{value};{hour % 2};")
    path.write_text("\n".join([*lines, ";;;;"]))
    return path


def test_a_spreadsheet_needs_no_reshaping(tmp_path, capsys):
    table = init(path := spreadsheet(tmp_path / "air.csv", 2000))
    conventions = {"time": ["Date", "Time"], "time_format": "day-first", "decimal": ",", "missing": [-200]}
    assert table == conventions | {"kind": "sensors", "channels": ["CO"], "window": "1h", "slot": "1h"}

    stream = config.load(tmp_path / "regimewatch.toml").streams["air"]
    for settings in (stream, stream.replace(time_format=None, decimal=None)):  # scan decides as init did
        capsys.readouterr()
        run_scan("air", settings, path)
        assert "air: 2,000 records, 1,946 windows" in capsys.readouterr().out


def test_dates_that_cannot_tell_are_refused_with_the_setting(tmp_path):
    path = spreadsheet(tmp_path / "air.csv", 240)
    with pytest.raises(InputError, match='time_format = "day-first"'):
        init(path)
    assert init(path, time_format="day-first")["time_format"] == "day-first"
    with pytest.raises(InputError, match='time_format = "day-first"'):
        run_scan("air", config.load(tmp_path / "regimewatch.toml").streams["air"].replace(time_format=None), path)


def test_it_never_overwrites_unasked(tmp_path):
    (target := tmp_path / "regimewatch.toml").write_text(SHOP)
    with pytest.raises(ConfigError, match="--force"):
        run_init(target, [spreadsheet(tmp_path / "air.csv", 2000)], None, {}, force=False)
    assert target.read_text() == SHOP


@pytest.mark.integration
def test_from_a_topic_and_then_dead_letters_after_a_fix(pipeline, services, tmp_path):
    live, events = pipeline(SHOP.replace('"time"', '"tiem"')), shop_events("a" * 5, rate=400)
    live.produce([*events, b"{"])
    done = regimewatch("init", "--topic", live.topic(), cwd=tmp_path, env=services.env)
    assert 'time = "time"\n' in done.stdout, done.stderr
    assert 'attributes = ["page", "status"]' in (tmp_path / "regimewatch.toml").read_text()

    live.drain()
    assert "No record has had the field 'tiem'. Did you mean 'time'?" in live.command("status").stdout
    assert "missing_time  2,000" in live.command("dead-letters").stdout
    live.configure(SHOP)
    assert live.command("dead-letters", "--replay").stdout == "Replayed 2,000 records.\n  1 not: still unusable\n"
    assert "2,000 not: replayed before" in live.command("dead-letters", "--replay").stdout
    live.drain()
    assert live.query("SELECT sum(windows) AS windows FROM regimes") == [{"windows": 5}]
    assert live.query("SELECT sum(events) AS events FROM shards") == [{"events": 2000}]
