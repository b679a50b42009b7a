"""Properties of the parsers written here. FUZZ_EXAMPLES makes a longer run."""

import csv
import io
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regimewatch.pipeline.formats.files.json_files import nested_records
from regimewatch.pipeline.formats.files.tables import csv_tables
from regimewatch.pipeline.formats.records import senml
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.formats.records.line_protocol import parse_line
from regimewatch.pipeline.formats.values.dates import AmbiguousDateError, parse_date
from regimewatch.pipeline.formats.values.numbers import parse_numbers
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.pipeline.formats.values.times import parse_time
from tests.pipeline.formats.records.test_formats import READINGS, RECORDS, STREAM, Carried
from tests.pipeline.formats.records.test_scanner import EXAMPLES, marks, values
from tests.support import encode

names = st.text('ab ,=é"', min_size=1, max_size=4).filter(lambda name: name == name.strip())
fields = (
    st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text('a ,="\\')
)


@EXAMPLES
@given(
    names,
    st.dictionaries(names, names, max_size=2),
    st.dictionaries(names, fields, min_size=1, max_size=3),
    st.none() | st.integers(0, 2**63 - 1),
)
def test_line_protocol_reads_back(name, tags, given, time):
    def escaped(text, special=",= "):
        return "".join("\\" * (each in special) + each for each in text)

    def spelt(value):
        if isinstance(value, str):
            return '"' + escaped(value, '"\\') + '"'
        return f"{value}i" if type(value) is int else repr(value)

    head = escaped(name, ", ") + "".join(f",{escaped(tag)}={escaped(value)}" for tag, value in tags.items())
    body = ",".join(f"{escaped(field)}={spelt(value)}" for field, value in given.items())
    line = f"{head} {body} {'' if time is None else time}"
    assert parse_line(line) == {"name": name, "tags": tags, "fields": given, "timestamp": time}


PATTERNS = {
    "%d/%m/%Y %H:%M:%S": "day-first",
    "%m/%d/%y %I:%M:%S %p": "month-first",
    "%d.%m.%Y %H.%M.%S": None,
    "%Y/%m/%d %H:%M:%S": None,
    "%d/%b/%Y:%H:%M:%S": None,
    "%A, %B %d, %Y %H:%M:%S": None,
    "%d-%b-%y %H:%M:%S,000": None,
}


@EXAMPLES
@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)),
    st.sampled_from(list(PATTERNS)),
    st.text("0123/.: -aZ+", max_size=3),
)
def test_dates_read_back_and_damage_never_crashes(moment, pattern, damage):
    text = moment.strftime(pattern)
    assert parse_date(text, PATTERNS[pattern]) == moment.replace(microsecond=0)
    assert isinstance(parse_time(text[: moment.second // 3] + damage + text[moment.minute // 3 :], "Asia/Tokyo"), int)


def test_zones_and_the_ends_of_days():
    same = [
        "Tue, 14 Nov 2023 22:13:20 GMT",
        "14/Nov/2023:23:13:20 +0100",
        "2023-11-14 23:13:20 +0100 CET",
        "2023-11-14T23:13:20+01:00[Europe/Paris]",
    ]
    assert (
        {parse_time(text, None) for text in same}
        == {parse_time(45244.92592592593, None, "spreadsheet")}
        == {1_700_000_000_000_000}
    )
    assert parse_date("2016-12-31 23:59:60", None) == parse_date("31.12.2016 24:00", None) == datetime(2017, 1, 1)
    with pytest.raises(AmbiguousDateError):
        parse_date("01/02/2024", None)


@EXAMPLES
@given(st.integers(-(10**12), 10**12), st.sampled_from([".,", ",.", ", ", ".'"]), st.booleans())
def test_written_numbers_read_back(cents, signs, grouped):
    text = (f"{cents / 100:,.2f}" if grouped else f"{cents / 100:.2f}").translate(str.maketrans(".,", signs))
    for decimal in (None, signs[0]):
        assert (
            parse_numbers(Spans.of([text]), decimal)[0].tolist()
            == parse_numbers([text], decimal)[0].tolist()
            == [cents / 100]
        )


def test_a_number_that_can_be_read_two_ways_is_not_guessed():
    assert parse_numbers(["1,234", "1,2,3", "-200.0", "ERR"], None, [-200, "ERR"])[1] == [0, 1]
    assert [parse_numbers(["1,234"], mark)[0][0] for mark in ",."] == [1.234, 1234]


def pieces(text, size):
    return (text[at : at + size] for at in range(0, len(text), size))


@EXAMPLES
@given(st.lists(st.lists(st.text('a,;"\né', max_size=4), min_size=2, max_size=2), max_size=6), st.sampled_from(",;\t"))
def test_csv_reads_back(rows, separator):
    rows = [[str(number), *row] for number, row in enumerate(rows)]
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator="\n").writerows([["n", "a", "b"], *rows])
    tables = list(csv_tables(iter(out.getvalue().splitlines(keepends=True)), ["n", "a", "b"]))
    assert [cell for table in tables for cell in table.cells] == [cell for row in rows for cell in row]


@EXAMPLES
@given(st.lists(values, max_size=5), st.none() | st.just(1), st.integers(1, 40))
def test_a_json_array_is_cut_into_its_elements(items, indent, size):
    parts = list(nested_records(pieces(json.dumps(items, indent=indent).encode(), size), Path("x"), array=True))
    assert [json.dumps(json.loads(record)) for records, _ in parts for record in records] == list(
        map(json.dumps, items)
    )
    assert (np.diff(np.concatenate([lines for _, lines in parts])) > 0).all()


SAMPLES = encode([record for write in RECORDS.values() for record in write(READINGS[0])])


def mutated(document, path, value):
    if not path or not isinstance(document, dict | list) or not document:
        return value
    place = list(document)[path[0] % len(document)] if isinstance(document, dict) else path[0] % len(document)
    document[place] = mutated(document[place], path[1:], value)
    return document


reshaped = st.builds(
    lambda record, path, value: json.dumps(mutated(json.loads(record), path, value)).encode(),
    st.sampled_from([record for record in SAMPLES if record[:1] in b"{["]),
    st.lists(st.integers(0, 9), min_size=1, max_size=5),
    values | st.just(10**400),
)
scratched = st.builds(
    lambda record, at, mark: record[:at] + mark + record[at + 1 :], st.sampled_from(SAMPLES), st.integers(0, 200), marks
)


@EXAMPLES
@given(reshaped | scratched)
def test_a_damaged_envelope_is_used_or_counted_and_costs_no_other(record):
    records = [SAMPLES[0], record, SAMPLES[2]]
    decoded = Records(STREAM).decode(records, np.arange(3), list(map(Carried, records)))
    assert {*decoded.batch.origin.tolist(), *(reject.origin for reject in decoded.rejects)} == {0, 1, 2}
    assert {reject.origin for reject in decoded.rejects} <= {1}


def test_senml_bases_persist_and_add_up():
    pack = [
        {"bn": "a/", "bt": 1.7e9, "bu": "K", "bv": 270, "n": "x", "v": 3},
        {"n": "y", "t": -5, "u": "W", "s": 2},
        {"n": "z", "v": 1, "secret_": 1},
        {"bn": "b/", "bt": 0, "n": "x", "t": -60, "vb": False},
    ]
    first, second, refused, last = senml.resolve(pack, 1.8e9)
    assert first == {"bn": "a/", "n": "a/x", "u": "K", "t": 1.7e9, "v": 273}
    assert second == {"bn": "a/", "n": "a/y", "u": "W", "t": 1.7e9 - 5, "s": 2}
    assert (refused.cause, last["n"], last["t"], last["vb"]) == ("bad_senml", "b/x", 1.8e9 - 60, False)
