"""On and off as readings, and markers for each channel."""

import json

import numpy as np
import openpyxl
import polars
import pytest

from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.formats.records.decoder import Records
from tests.support import encode, plan_of

STREAM = '[streams.s]\nkind = "sensors"\ntime = "time"\nchannels = ["a", "b"]\nwindow = "1m"\n'
T0 = 1_740_960_000
WORDS = ["ON", "off", "Open", "CLOSED", " yes", "no", "up", "Down", "running", "Stopped", "TRUE", "false"]
ROWS = [{"time": T0 + at, "a": word, "b": at % 2 == 0} for at, word in enumerate(WORDS)]


def lines(template):
    return lambda path: path.write_text("".join(template(row) + "\n" for row in ROWS))


def workbook(path):
    book = openpyxl.Workbook()
    for row in (ROWS[0].keys(), *map(dict.values, ROWS)):
        book.active.append(list(row))
    book.save(path)


FILES = {
    "plain.csv": lambda path: polars.DataFrame(ROWS).write_csv(path),
    "quoted.csv": lambda path: polars.DataFrame(ROWS).write_csv(path, quote_style="always", separator=";"),
    "rows.parquet": lambda path: polars.DataFrame(ROWS).write_parquet(path),
    "book.xlsx": workbook,
    "plain.jsonl": lines(json.dumps),
    "senml.jsonl": lines(
        lambda row: json.dumps([{"bt": row["time"], "n": "a", "vs": row["a"]}, {"n": "b", "vb": row["b"]}])
    ),
    "points.txt": lines('m a="{a}",b={b} {time}000000000'.format_map),
}


@pytest.mark.parametrize("name", FILES)
def test_switches_are_ones_and_zeros(name, tmp_path):
    FILES[name](path := tmp_path / name)
    parts = [chunk.decoded for chunk in read_file(path, plan_of(STREAM).stream)]
    assert not any(part.rejects for part in parts)
    assert [row for part in parts for row in part.batch.numbers.tolist()] == [[1, 1], [0, 0]] * 6


def decoded(settings, records):
    stream = plan_of(STREAM + settings).stream
    return Records(stream).decode(encode([{"time": T0} | each for each in records]), np.arange(len(records)))


def test_the_marker_off_leaves_zero_alone():
    numbers = decoded('missing = ["OFF"]', [{"a": "OFF", "b": 0}]).batch.numbers
    np.testing.assert_array_equal(numbers, [[np.nan, 0]])


def test_a_channels_markers_are_its_own():
    missing, values = 'missing = { a = [85, "open"] }\n', [85.0, "open", 20, "warm"]
    wide = decoded(missing, [{"a": value, "b": value} for value in values])
    np.testing.assert_array_equal(wide.batch.numbers, [[np.nan, 85], [np.nan, 1], [20, 20]])

    records = [{"sensor": name, "value": value} for value in values for name in "ab"]
    long = decoded(missing + 'pivot = ["sensor", "value"]', records)
    np.testing.assert_array_equal(long.batch.numbers, [[np.nan, 85], [np.nan, 1], [20, np.nan], [np.nan, 20]])
    assert [reject.origin for reject in long.rejects if reject.cause == "bad_number"] == [6, 7]
