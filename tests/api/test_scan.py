import json
import tomllib
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest

import regimewatch
from regimewatch.pipeline.autoconfig import sample
from regimewatch.pipeline.formats.files.frames import Frame
from regimewatch.schemas.messages import Alert, RegimeShift, Score
from tests.support import PUMPS, SHOP, by_key, of_type, pump_readings, shop_events
from tests.support import regimewatch as command

PUMP_TABLE = tomllib.loads(PUMPS)["streams"]["pumps"]


def as_messages(frame):
    messages = json.loads(msgspec.json.encode(frame.to_dicts()))
    return [
        each | {"models": dict(map(dict.values, each["models"]))} if "models" in each else each for each in messages
    ]


def assert_same(result, printed):
    alerts = {each["id"]: each for each in of_type(printed, "alert")}
    assert alerts
    assert {each["id"]: each for each in as_messages(result.alerts)} == alerts
    assert by_key(as_messages(result.shifts)) == by_key(of_type(printed, "regime_shift"))
    assert by_key(as_messages(result.scores)) == by_key(of_type(printed, "score"))


def printed_by_scan(folder):
    done = command("scan", "data.csv", "--scores", cwd=folder)
    assert done.returncode == 0, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


def events_with_codes():
    """Statuses are numbers, and a few are missing, which makes pandas read them as floats."""
    codes = {"ok": 200, "slow": 408, "error": 500}
    return [each | {"status": codes[each["status"]] if row % 97 else None} for row, each in enumerate(shop_events())]


def readings_with_dates():
    records = pump_readings(devices=("p1", "p2"))
    return [each | {"time": datetime.fromtimestamp(each["time"], UTC).isoformat()} for each in records]


@pytest.fixture(scope="module", params=[(SHOP, events_with_codes), (PUMPS, readings_with_dates)], ids=["shop", "pumps"])
def scanned(request, tmp_path_factory):
    folder, (toml, records) = tmp_path_factory.mktemp("scan"), request.param
    pl.DataFrame(records()).write_csv(folder / "data.csv")
    (folder / "regimewatch.toml").write_text(toml)
    return folder, printed_by_scan(folder)


def with_pandas(path):
    frame = pd.read_csv(path)
    return frame.assign(time=pd.to_datetime(frame["time"], format="ISO8601"))


READERS = {
    "path": lambda path: path,
    "text path": str,
    "polars": pl.read_csv,
    "polars with dates": lambda path: pl.read_csv(path, try_parse_dates=True),
    "lazy": pl.scan_csv,
    "pandas": pd.read_csv,
    "shuffled": lambda path: with_pandas(path).sample(frac=1, random_state=0),
    "nullable types": lambda path: with_pandas(path).convert_dtypes(),
    "objects": lambda path: with_pandas(path).convert_dtypes().astype(object),
    "time index": lambda path: with_pandas(path).set_index("time").tz_convert("Asia/Tokyo"),
    "unnamed naive index": lambda path: with_pandas(path).set_index("time").tz_convert(None).rename_axis(None),
    "two indexes": lambda path: (frame := with_pandas(path)).set_index(list(frame.columns[:2])),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_frame_gives_what_the_command_gives_on_its_file(scanned, reader):
    folder, printed = scanned
    assert_same(regimewatch.scan(READERS[reader](folder / "data.csv"), folder / "regimewatch.toml"), printed)


def test_without_a_configuration_it_chooses_as_init_does(scanned, tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes((scanned[0] / "data.csv").read_bytes())
    assert command("init", "data.csv", cwd=tmp_path).returncode == 0
    printed = printed_by_scan(tmp_path)
    for reader in ("path", "polars with dates", "pandas", "time index"):
        result = regimewatch.scan(READERS[reader](path))
        assert result.config == tomllib.loads((tmp_path / "regimewatch.toml").read_text())
        assert_same(result, printed)


def test_a_large_frame_and_its_file_give_one_sample(scanned, monkeypatch):
    monkeypatch.setattr(sample, "MAX_ROWS", 1000)
    samples = [
        sample.sample_file(data, None)
        for data in (scanned[0] / "data.csv", Frame.of(pl.read_csv(scanned[0] / "data.csv")))
    ]
    assert [(len(each), each.whole) for each in samples] == [(1000, False)] * 2


def test_frames_have_the_fields_of_the_messages_even_when_empty():
    found, quiet = (regimewatch.scan(pl.DataFrame(pump_readings(seconds)), PUMP_TABLE) for seconds in (1400, 100))
    assert (len(found.alerts) > 0, len(quiet.alerts)) == (True, 0)
    assert "warming up" in quiet.notes[0]
    for name, kind in (("alerts", Alert), ("shifts", RegimeShift), ("scores", Score)):
        assert getattr(found, name).schema == getattr(quiet, name).schema
        assert getattr(found, name).columns == ["type", *kind.__struct_fields__]


def test_mixed_types_cost_only_the_values_that_are_wrong():
    frame = pd.DataFrame(pump_readings()).astype({"pressure": object, "device": object})
    clean = regimewatch.scan(frame.assign(pressure=frame["pressure"].mask(frame.index == 7)), PUMP_TABLE)
    frame.loc[5, "pressure"] = str(frame.loc[5, "pressure"])
    frame.loc[6, "pressure"] = np.float64(frame.loc[6, "pressure"])
    frame.loc[7, "pressure"] = "broken"
    frame["other"] = [[1], {"a": 2}, timedelta(1), object(), b"\xff", 2**70, 1j] * 200
    result = regimewatch.scan(frame, PUMP_TABLE)
    assert result.scores.equals(clean.scores)
    assert result.rejected == {"bad_number": 1}
    assert "(line 8): 'pressure' is 'broken'" in result.notes[1]


def test_a_series_with_a_time_index_is_one_channel():
    values = [each["pressure"] for each in pump_readings()]
    result = regimewatch.scan(pd.Series(values, pd.date_range("2024-03-01", periods=1400, freq="s"), name="bar"))
    assert result.alerts["reasons"][0][0]["field"] == "bar"


def test_nested_columns_are_read_by_their_dotted_names():
    flat = pl.DataFrame(pump_readings())
    table = PUMP_TABLE | {"channels": ["inlet.pressure"]}
    expected = regimewatch.scan(flat.rename({"pressure": "inlet.pressure"}), table).scores
    nested = flat.select("time", "device", inlet=pl.struct("pressure"))
    for data in (nested, pd.DataFrame(nested.to_dicts())):
        assert regimewatch.scan(data, table).scores.equals(expected)


READINGS = pl.DataFrame(pump_readings(50))
BAD_DATA = {
    "no time": (READINGS.drop("time"), None, "The frame has no field that reads as a time"),
    "no configured time": (READINGS.rename({"time": "Time"}), PUMP_TABLE, "no field 'time'.*Did you mean 'Time'"),
    "no rows": (READINGS.clear(), None, "The frame has no rows"),
    "no rows, configured": (pd.DataFrame(columns=READINGS.columns), PUMP_TABLE, "The frame has no rows"),
    "no columns": (pd.DataFrame(), None, "The frame has no rows"),
    "no usable row": (
        READINGS.with_columns(time=pl.lit("soon")),
        PUMP_TABLE,
        "(?s)no record that can be used.*bad_time",
    ),
    "lazy and broken": (READINGS.lazy().select("nothing"), None, "The frame cannot be read.*nothing"),
    "a name twice": (pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "two columns named 'a'"),
    "an array": (np.zeros((3, 3)), None, "is a ndarray. Give a pandas or polars frame"),
    "no file": ("nowhere.csv", None, "nowhere.csv"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_data_that_cannot_be_used_is_an_input_error(case):
    data, config, cause = BAD_DATA[case]
    with pytest.raises(regimewatch.InputError, match=cause):
        regimewatch.scan(data, config)


@pytest.mark.parametrize(
    ("config", "stream", "cause"),
    [
        (PUMP_TABLE | {"windw": "1m"}, None, "Did you mean 'window'"),
        (PUMP_TABLE | {"key": object()}, None, "it holds a object"),
        (tomllib.loads(PUMPS + SHOP), None, "Pass `stream` as one of: pumps, shop"),
        (tomllib.loads(PUMPS), "pump", "Did you mean 'pumps'"),
        ("nowhere.toml", None, "no configuration at nowhere.toml"),
        (7, None, "Give the path of a TOML file, or a dict"),
    ],
)
def test_a_configuration_that_cannot_be_used_is_a_config_error(config, stream, cause):
    with pytest.raises(regimewatch.ConfigError, match=cause):
        regimewatch.scan(READINGS, config, stream=stream)


def test_the_report_is_the_commands(scanned, tmp_path):
    folder, _ = scanned
    assert command("scan", "data.csv", "--report", tmp_path / "command.html", cwd=folder).returncode == 0
    result = regimewatch.scan(folder / "data.csv", folder / "regimewatch.toml")
    assert result.report(tmp_path / "api.html").read_bytes() == (tmp_path / "command.html").read_bytes()
    with pytest.raises(regimewatch.RegimewatchError, match="would overwrite"):
        result.report(folder / "data.csv")
