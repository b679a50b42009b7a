"""The fast routes against the plain one, on seeded records that are usual, odd or damaged."""

import json
import os
from random import Random

import numpy as np
import pytest

from regimewatch.pipeline.formats.limits import FIELDS
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas import config
from tests.pipeline.formats.records.test_formats import Carried
from tests.pipeline.formats.records.test_scanner import contents

FETCHES = int(os.environ.get("FUZZ_EXAMPLES", 60))
STREAMS = config.parse("""
[streams]
events = { kind = "events", time = "time", key = "k", attributes = ["a", "b", "name", "x y"], window = "1m" }
sensors = { kind = "sensors", key = "tags.k", channels = ["a", "fields.b"], window = "1m" }
pivot = { kind = "sensors", time = "timestamp", channels = ["a", "m"], pivot = ["measurement", "value"], window = "1m" }
carried = { kind = "events", key = "@key", attributes = ["a", "@header.h"], window = "1m" }
""").streams
HEADERS = [[]] * 12 + [[("h", b"x")], [("ce_a", b"1"), ("ce_time", b"5")]]

NAMES = ["a", "b", "k", "value"] * 8 + [
    *("time", "timestamp", "name", "measurement", "x\\ y", "tags.k", "fields.b", "@key", "é", '"', "a\\", "\\=\\,"),
    *("tags", "fields", "payload", "schema", "specversion", "data", "op", "after"),
]
TAG_VALUES = ["a", "m", "1", "1.5", "x=y", "a\\ ", "\\,\\=\\\\", "\\x", "e\u0301", "é", '"', "on", "2024-01-02"]
FIELD_VALUES = ["1", "1i", "1.0", "-2.5", '"a"', "t"] * 6 + [
    *(
        "-0",
        "-0i",
        "0u",
        "-1u",
        "+1",
        "01",
        "01i",
        "1.",
        ".5",
        "1e3",
        "1E-400",
        "1e999",
        "1.5i",
        "0.1234567890123456789",
    ),
    *("9007199254740993", "9007199254740993i", "-9223372036854775808i", "18446744073709551615u", "1" * 120, "nan"),
    *("T", "true", "True", "TRUE", "tRUE", "f", "F", "false", "False", "FALSE", "1700000000i", "1700000000.5"),
    *(
        '""',
        '" a "',
        '"1,5"',
        '"a b=c"',
        '"\\""',
        '"\\\\"',
        '"\\n"',
        '"é"',
        '"\t"',
        '"2024-01-02T03:04:05Z"',
        '"1/2/2024"',
    ),
]
TIMESTAMPS = [" 1700000000", " 1700000000123456789", ""] * 5 + [" 0", " -0", " -5", "  07", " 1.5", " " + "9" * 19]
DAMAGE = [
    b"",
    b"\0",
    b"\x0b",
    b"\xff",
    b"\xc2\xa0",
    b"\xef\xbb\xbf",
    *(bytes([c]) for c in b' \t\r\n,=:"\\#{}[]-.0eiu'),
]


def point(random):
    def pairs(values, least):
        return [f"{random.choice(NAMES)}={random.choice(values)}" for _ in range(random.randint(least, 3))]

    series = [
        random.choice(["m", "m", "a", "m\\ \\,=", "é"]),
        *["k=x"] * (random.random() < 0.8),
        *pairs(TAG_VALUES, 0),
    ]
    return f"{','.join(series)} {','.join(pairs(FIELD_VALUES, 1))}{random.choice(TIMESTAMPS)}"


def points(random):
    lines = [random.choice(["", "# a=1", " \r"]) if random.random() < 0.1 else point(random) for _ in range(3)]
    return random.choice(["\n", "\r\n"]).join(lines[: random.choice([1, 1, 3])]).encode()


def alike_events(random):
    """A maker of records whose events mostly share their names and nesting, so that they are read by layout."""
    names = [
        "time",
        "k",
        "a",
        *random.sample(["b", "name", "value", "n", "tags", "a name of well over 32 bytes, unwanted"], 3),
    ]
    style = random.choice([{}, {"separators": (",", ":")}, {"indent": 1}])
    scalars = [1, 1.0, -2.5e30, "1", "a", " a", "", "é", 'a long text with a " late in it', True, False, None]

    def event():
        own = {name: random.choice(scalars) for name in names if random.random() < 0.98}
        own |= {
            "time": random.choice([1700000000, "2024-01-02T03:04:05.678Z"]),
            "x": [{"a": 1}, random.choice(scalars)],
        }
        own |= {"tags": {"k": random.choice(scalars)}} if "tags" in own else {}
        return own | ({random.choice(names): random.choice([{}, [1]])} if random.random() < 0.05 else {})

    return lambda _: json.dumps(random.choice([event(), [event(), event(), event()]]), **style).encode()


def fetch(random, makers, headers):
    carriers = []
    for _ in range(20):
        value = random.choice(makers)(random)
        if random.random() < 0.25:
            at = random.choice([0, len(value), *(random.randint(0, len(value)) for _ in range(6))])
            value = value[:at] + random.choice(DAMAGE) + value[at + random.randint(0, 1) :]
        stamp = random.choice([1_700_000_000_000, 1_700_000_000_000, -1])
        carriers.append(Carried(value, random.choice([b"x", b"y", None]), random.choice(headers), stamp))
    return [each.value for each in carriers], np.arange(len(carriers)), random.choice([carriers, carriers, ()])


@pytest.mark.parametrize("name", STREAMS)
def test_line_protocol_gives_the_plain_routes_rows_and_reasons(name):
    random, decoder = Random(name), Records(STREAMS[name])
    for _ in range(FETCHES):
        records = fetch(random, [points], [*HEADERS, [("__value_schema_id", b"\1")]])
        quick, plain = decoder.decode(*records), decoder.decode_plainly(*records)
        assert (contents(quick), quick.rejects, quick.seen) == (contents(plain), plain.rejects, plain.seen)


@pytest.mark.parametrize("name", STREAMS)
def test_events_that_are_alike_give_the_plain_routes_rows_also_among_points(name):
    random, decoder = Random(name), Records(STREAMS[name])
    for _ in range(FETCHES):
        records = fetch(random, [alike_events(random)] * 9 + [points], HEADERS)
        quick, plain = decoder.decode(*records), decoder.decode_plainly(*records)
        assert (contents(quick), quick.seen) == (contents(plain), plain.seen)


def test_usual_records_never_take_the_plain_route(monkeypatch):
    records = [
        b"m,k=x a=1.5,b=2i 1700000000000000000",
        b'# a comment\r\nm\\ 2,k=x\\,y a=t,b=3u,note="a \\"b\\", c" 1700000001\r\n\r\nother,k=x c=1 1700000002\n',
        b'{"tags": {"k": "z"}, "a": 4, "fields.b": 5}',
    ]
    decoder, carriers = Records(STREAMS["sensors"]), list(map(Carried, records))
    plain = decoder.decode_plainly(records, np.arange(3), carriers)
    monkeypatch.delattr(Records, "decode_plainly")
    decoded = decoder.decode(records, np.arange(3), carriers)
    assert contents(decoded) == contents(plain)
    assert [(reject.origin, reject.cause) for reject in decoded.rejects] == [(1, "no_reading")]
    rows = decoded.batch
    assert [rows.key.values[code] for code in rows.key.codes] == ["x", "x,y", "z"]
    assert (rows.time // 10**6).tolist() == [1700000000, 1700000001, 1800000000]
    np.testing.assert_array_equal(rows.numbers, [[1.5, 2], [1, 3], [4, 5]])


@pytest.mark.parametrize("width", [1500, FIELDS])
def test_wide_events(width):
    extra = [f"c{number}" for number in range(width)]
    records = [json.dumps({**dict.fromkeys(extra, at // 2), "time": 5, "k": "x", "a": at}).encode() for at in range(3)]
    records.append(f"m,k=x {'=f,'.join(extra)}=f,a=1 5".encode())
    decoder, origin = Records(STREAMS["events"]), np.arange(4)
    assert contents(decoder.decode(records, origin)) == contents(decoder.decode_plainly(records, origin))
