"""Files that people have, read with the settings that `init` chooses for them."""

import bz2
import gzip
import json
import tarfile
from functools import partial

import numpy as np
import pytest
from openpyxl import Workbook

from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import sample_file
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.formats.files.inputs import label_of, open_inputs
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.formats.files.sources import zstd
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas import config
from regimewatch.schemas.errors import InputError
from tests.pipeline.formats import any_bytes
from tests.pipeline.formats.files import exports
from tests.pipeline.formats.files.exports import DAMP, HEAT, READINGS, TIMES, rows

MICROSECONDS = [int(time.timestamp()) * 10**6 for time in TIMES]


def understood(data, **given):
    stream = config.parse(propose(sample_file(data, None), label_of(data), "s", given)).streams["s"]
    chunks = list(read_file(data, stream))
    rejects = [reject.cause for chunk in chunks for reject in chunk.decoded.rejects]
    return stream, Batch.concat([chunk.decoded.batch for chunk in chunks]), rejects


def saved(tmp_path, content, name="export"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def series(stream, batch):
    found = {}
    for code, key in enumerate(batch.key.values):
        for name, values in zip(stream.channels, batch.numbers.T, strict=True):
            if (own := (batch.key.codes == code) & ~np.isnan(values)).any():
                assert batch.time[own].tolist() == MICROSECONDS
                found[key, name] = values[own].tolist()
    return found


LAB = {("", "heat"): HEAT, ("", "damp"): DAMP}
UNITS = {"heat": "°C", "damp": "%"}


@pytest.mark.parametrize(
    ("content", "expected", "units"),
    [
        (exports.inverter(), LAB, UNITS),
        (exports.toa5(), LAB, UNITS),
        (exports.nested(), LAB, {}),
        (exports.columns(), LAB, {}),
        (exports.influx_1(), READINGS, {}),
        (exports.prometheus(), {(f"room={room}", name): each for (room, name), each in READINGS.items()}, {}),
        (rows(["Site,North,", "Timestamp,heat,damp", ",°C,%"], "{0:%F %T},{1},{2}"), LAB, UNITS),
        (rows([",heat,damp"], "{0:%F %T},{1},{2}"), LAB, {}),
        (rows([], "{0:%F %T},{1},{2}"), {("", "column2"): HEAT, ("", "column3"): DAMP}, {}),
        (rows(["time,1,2"], "{0:%F %T},{1},{2}"), {("", "1"): HEAT, ("", "2"): DAMP}, {}),
        (
            rows([",Pump 1,,Pump 2,", "Time,heat,damp,heat,damp"], "{0:%F %T},{1},{2},{2},{1}"),
            {
                ("", "Pump 1 heat"): HEAT,
                ("", "Pump 1 damp"): DAMP,
                ("", "Pump 2 heat"): DAMP,
                ("", "Pump 2 damp"): HEAT,
            },
            {},
        ),
    ],
    ids=[
        "inverter",
        "toa5",
        "nested",
        "columns",
        "influx 1",
        "prometheus",
        "units",
        "index",
        "bare",
        "digits",
        "groups",
    ],
)
def test_readings(tmp_path, content, expected, units):
    stream, batch, rejects = understood(saved(tmp_path, content))
    assert (series(stream, batch), stream.units, rejects) == (expected, units, [])


@pytest.mark.parametrize("annotated", [True, False])
def test_influx_tables_are_pivoted_and_text_is_filtered(tmp_path, annotated):
    stream, batch, rejects = understood(saved(tmp_path, exports.influx(annotated=annotated)))
    assert (series(stream, batch), rejects) == (READINGS, ["filtered"] * 2 * len(TIMES))


def test_influx_columns_in_another_order_are_still_pivoted(tmp_path):
    tables = enumerate((("heat", HEAT), ("damp", DAMP)))
    lines = [f"{t:%FT%TZ},{v},{name},{at}" for at, (name, own) in tables for t, v in zip(TIMES, own, strict=True)]
    assert series(*understood(saved(tmp_path, "\n".join(["_time,_value,_field,table", *lines])))[:2]) == LAB


def test_a_nameless_column_of_channels_is_refused(tmp_path):
    path = saved(tmp_path, ",time,value\nheat,1700000000,20.5\ndamp,1700000000,41\n")
    with pytest.raises(InputError, match=r"Column 1 of .* has no name"):
        list(read_file(path, any_bytes.STREAMS[0]))


def test_a_workbook_with_several_header_rows(tmp_path):
    book = Workbook()
    for row in [["Export"], [None, "heat", "damp"], [None, "[°C]", "[%]"]]:
        book.active.append(row)
    for time, *values in exports.LAB:
        book.active.append([time.replace(tzinfo=None), *values])
    book.save(tmp_path / "a.xlsx")
    stream, batch, rejects = understood(tmp_path / "a.xlsx")
    assert (series(stream, batch), stream.units, rejects) == (LAB, UNITS, [])


def test_a_broken_first_row_is_not_taken_for_a_part_of_the_header(tmp_path):
    stream, batch, rejects = understood(saved(tmp_path, rows(["time,heat,damp", "soon,20.1,ERR"], "{0:%F %T},{1},{2}")))
    assert (series(stream, batch), rejects) == (LAB, ["bad_time"])


def test_a_configuration_may_go_by_another_row_of_the_header(tmp_path):
    path = saved(tmp_path, rows(["time,heat,damp", "t,TT-101,MT-102"], "{0:%F %T},{1},{2}"))
    stream = understood(path)[0].replace(time="t", channels=["TT-101"])
    (chunk,) = read_file(path, stream)
    assert (series(stream, chunk.decoded.batch), chunk.decoded.rejects) == ({("", "TT-101"): HEAT}, [])


COMMON = 'a.test:80 ::1 - Ada L [{0:%d/%b/%Y:%T %z}] "{1} {2} HTTP/2" {3} -'


@pytest.mark.parametrize(
    "make", [exports.access_log, partial(exports.access_log, COMMON), exports.zeek, exports.w3c, exports.json_log]
)
def test_requests(tmp_path, make):
    stream, batch, rejects = understood(saved(tmp_path, make()))
    assert (stream.attributes[:3], rejects) == (["method", "path", "status"], [])
    columns = ([labels.values[code] for code in labels.codes] for labels in batch.labels[:3])
    expected = [(int(time.timestamp()) * 10**6, *map(str, rest)) for time, *rest in exports.requests()]
    assert list(zip(batch.time.tolist(), *columns, strict=True)) == expected
    assert stream.bins == (
        {"bytes": [1000, 5000, 10000], "duration_ms": [20, 100, 200]} if make is exports.json_log else {}
    )
    assert stream.attributes[3:] == list(stream.bins)


@pytest.mark.parametrize("make", [exports.access_log, exports.prometheus, exports.nested, exports.columns])
def test_a_topic_gives_what_the_file_gives(tmp_path, make):
    stream, batch, _ = understood(saved(tmp_path, make()))
    values = make().encode().splitlines() if make is exports.access_log else [make().encode()]
    live = Records(stream).decode(values, np.arange(len(values)))
    assert (live.batch.time.tolist(), live.rejects) == (batch.time.tolist(), [])
    np.testing.assert_array_equal(live.batch.numbers, batch.numbers)


def test_lists_side_by_side_are_not_mixed(tmp_path):
    answer = {
        room: {
            "values": [{"at_time": f"{t:%F %T}", "heat": v} for t, v in zip(TIMES, READINGS[room, "heat"], strict=True)]
        }
        for room in ("lab", "hall")
    }
    stream, batch, _ = understood(saved(tmp_path, json.dumps(answer)))
    assert series(stream, batch) == {(f"{room}.values", "heat"): READINGS[room, "heat"] for room in answer}


@pytest.mark.parametrize("pack", [gzip.compress, partial(bz2.compress, compresslevel=1), zstd.compress])
def test_compressed(tmp_path, pack):
    assert series(*understood(saved(tmp_path, pack(exports.toa5().encode())))[:2]) == LAB


def test_a_key_of_two_fields_is_found_and_a_no_break_space_makes_no_other(tmp_path):
    keys = [(site, f"pump {number}") for site in ("east", "west") for number in (1, 2)]
    lines = [
        f"{time:%F %T},{site},{device.replace(' ', chr(0xA0)) if at % 3 else device},{heat}"
        for at, (time, heat, _) in enumerate(exports.LAB)
        for site, device in keys
    ]
    stream, batch, _ = understood(saved(tmp_path, "\n".join(["time,site,device,heat", *lines])))
    assert (stream.key, series(stream, batch)) == (["site", "device"], {("/".join(key), "heat"): HEAT for key in keys})


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_a_folder_with_a_file_for_each_device(tmp_path, form):
    for room in ("lab", "hall"):
        own = zip(TIMES, READINGS[room, "heat"], READINGS[room, "damp"], strict=True)
        line = "{0:%FT%TZ},{1},{2}\n" if form == "csv" else '{{"time": "{0:%FT%TZ}", "heat": {1}, "damp": {2}}}\n'
        text = "time,heat,damp\n" * (form == "csv") + "".join(line.format(*row) for row in own)
        saved(tmp_path, gzip.compress(text.encode()), f"{room}.{form}.gz")
    saved(tmp_path, "", "rotated.log")
    saved(tmp_path, "junk", ".hidden")
    with open_inputs([tmp_path]) as data:
        stream, batch, _ = understood(data)
    assert (stream.key, series(stream, batch)) == ("@key", READINGS)


def test_files_that_follow_one_another_are_one_series(tmp_path):
    head, *lines = rows(["time,heat,damp"], "{0:%F %T},{1},{2}").splitlines(keepends=True)
    paths = [saved(tmp_path, head + "".join(lines[at : at + 30]), f"{at}.csv") for at in (0, 30, 60)]
    with open_inputs(paths) as data:
        assert series(*understood(data)[:2]) == LAB


def test_guesses_can_be_overridden(tmp_path):
    path = saved(tmp_path, rows(["time,Sent At,heat,damp"], "{0:%F %T},2020-01-01T00:00:{number:02}Z,{1},{2}")[:2500])
    stream = understood(path, kind="events", time=["sent_at"], key=[])[0]
    assert (stream.kind, stream.time, stream.key, list(stream.bins)) == ("events", "Sent At", None, ["heat", "damp"])
    assert understood(saved(tmp_path, exports.zeek()), key=["method", "path"])[0].key == ["method", "path"]
    with pytest.raises(InputError, match=r"no field 'mehtod'\. Did you mean 'method'"):
        understood(tmp_path / "export", key=["mehtod"])
    with pytest.raises(InputError, match="no numeric field"):
        understood(tmp_path / "export", kind="sensors")


def tarred(tmp_path):
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(saved(tmp_path, exports.toa5()), "a.dat")
    return (tmp_path / "a.tgz").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<!DOCTYPE html><title>Sign in</title>", "is a web page"),
        (tarred, "is a tar.*Unpack it"),
        (bytes(range(256)) * 9, "is binary"),
        ("[" * 10_000 + "]" * 10_000, "line 1: the record is nested more than 100 deep"),
        ('{"status": "error", "errorType": "bad_data", "error": "parse error"}', "Prometheus answered.*parse error"),
        (exports.influx() + "\r\n,error,reference\r\n,out of memory,\r\n", r"line \d+: InfluxDB ended.*out of memory"),
        ("time,heat\n", "has no record"),
        ("time,heat\nday one,1\nday two,2\n", "'time' holds 'day one'.*--time-format"),
        ("room,heat\nlab,1\nhall,2\n", "Name one with --time, or add one. Its fields: room, heat"),
    ],
    ids=["html", "tar", "binary", "deep", "prometheus", "influx", "header", "pattern", "timeless"],
)
def test_a_refusal_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        understood(saved(tmp_path, content(tmp_path) if callable(content) else content))
