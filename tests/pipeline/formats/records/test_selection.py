"""`key` with several fields, `where`, `bins` and `units`."""

import numpy as np
import pytest

from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.errors import ConfigError
from tests.support import PUMPS, decode, encode, of_type, plan_of, pump_readings, scan

EVENTS = '[streams.s]\nkind = "events"\ntime = "time"\nattributes = ["ms"]\nwindow = "1m"\n'


def outcome(settings, records):
    plan = plan_of(EVENTS + settings)
    decoded = decode(plan, records)
    rows, (labels,) = decoded.batch, decoded.batch.labels
    plain = Records(plan.stream).decode_plainly(encode(records), np.arange(len(records)))
    assert (plain.batch.origin.tolist(), plain.rejects) == (rows.origin.tolist(), decoded.rejects)
    found = [
        (rows.key.values[key], labels.values[code]) for key, code in zip(rows.key.codes, labels.codes, strict=True)
    ]
    return found, [(reject.origin, reject.cause) for reject in decoded.rejects]


def event(**fields):
    return {"time": 1, "ms": 5} | fields


def test_several_fields_make_one_key():
    records = [
        event(a="x", b=1),
        event(a="y", b="1"),
        event(a="x"),
        event(a="x", b=[1]),
        event(a="x" * 300, b="y" * 300),
    ]
    rejects = [(2, "missing_key"), (3, "bad_value"), (4, "too_long")]
    assert outcome('key = ["a", "b"]', records) == ([("x/1", "5"), ("y/1", "5")], rejects)


def test_where_counts_the_rest_whatever_else_is_wrong_with_them():
    records = [
        event(a="x", n=1),
        event(a="x", n="2"),
        event(a="x", n=3),
        {"a": "y", "ms": 5},
        event(n=1),
        {"a": "x", "n": 1, "ms": 5},
    ]
    rejects = [(2, "filtered"), (3, "filtered"), (4, "filtered"), (5, "missing_time")]
    assert outcome('where = { a = "x", n = [1, 2] }', records) == ([("", "5")] * 2, rejects)


def test_a_record_that_passes_in_part_is_used():
    records = [b"cpu ms=1 1\nmem ms=2 1", b"mem ms=3 1", [event(measurement="mem"), event(measurement="cpu")]]
    assert outcome('where = { measurement = "cpu" }', records) == ([("", "1.0"), ("", "5")], [(1, "filtered")])


def test_a_number_is_binned():
    found, rejects = outcome("bins.ms = [0.5, 100]", [event(ms=each) for each in (0, 0.5, "99", 100, None, "slow")])
    assert [label for _, label in found] == ["under 0.5", "0.5 to 100", "0.5 to 100", "100 or more", "", ""]
    assert rejects == [(5, "bad_number")]


def test_a_reason_has_the_unit():
    messages = scan(PUMPS + 'units = { pressure = "bar", current = "A", flow = "l/s" }', pump_readings())
    reason = of_type(messages, "alert")[0]["reasons"][0]
    assert (
        f"{reason['field']} ({ {'pressure': 'bar', 'current': 'A', 'flow': 'l/s'}[reason['field']] })" in reason["text"]
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("bins.ms = [2, 1]", "do not rise"),
        ("bins.ms = [nan]", "do not rise"),
        ("bins.mss = [1]", "not in `attributes`.*Did you mean 'ms'"),
        ('units.ms = "s"', "not in `channels`"),
        ('key = ["a", "a"]', "listed twice"),
        ("where.a = []", "where"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(ConfigError, match=message):
        plan_of(EVENTS + settings)
