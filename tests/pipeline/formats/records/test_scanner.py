"""The compiled readers against plain ones."""

import json
import os

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.formats.records.json_scanner import Scanner
from regimewatch.pipeline.formats.values.decimals import parse_decimals
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.schemas import config

EXAMPLES = settings(derandomize=True, max_examples=int(os.environ.get("FUZZ_EXAMPLES", 300)), deadline=None)
STREAMS = config.parse("""
[streams]
events = { kind = "events", time = "t", key = "k", attributes = ["a", "n.a"], window = "1m" }
sensors = { kind = "sensors", time = "t", channels = ["a", "n.a"], window = "1m" }
""").streams

scalars = st.none() | st.booleans() | st.integers(-99, 10**19) | st.floats() | st.text('a1.é"\\\n\ud800 ', max_size=4)
names = st.sampled_from(["t", "k", "a", "n", "n.a", "é", ""])
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner), max_leaves=4)
events = st.builds(lambda rest: {"t": 5, "k": "x", "a": 1.5} | rest, st.dictionaries(names, values, max_size=3))
texts = st.builds(
    lambda document, plain, indent: json.dumps(document, ensure_ascii=plain, indent=indent).encode(errors="ignore"),
    events | st.lists(events | values, max_size=3),
    st.booleans(),
    st.none() | st.just(1),
)
marks = st.sampled_from(
    [b"", b"\0", b"\x0e", b"\xff", b'"a":2,', b"\\u00", *(bytes([mark]) for mark in b'{}[]",:\\-+.0eEu ')]
)
damaged = st.builds(
    lambda text, at, mark, cut: text[:at] + mark + text[at + cut :], texts, st.integers(0, 50), marks, st.integers(0, 2)
)


def contents(decoded):
    rows = decoded.batch
    labels = [[column.values[code] for code in column.codes] for column in (rows.key, *rows.labels)]
    causes = [(reject.origin, reject.cause) for reject in decoded.rejects]
    return rows.origin.tolist(), rows.time.tolist(), labels, rows.numbers.tobytes(), causes


@EXAMPLES
@given(st.lists(texts | damaged | st.none(), min_size=1, max_size=5), st.sampled_from(list(STREAMS)))
def test_the_scanner_agrees_with_a_real_parser(records, kind):
    decoder, origin = Records(STREAMS[kind]), np.arange(len(records))
    assert contents(decoder.decode(records, origin)) == contents(decoder.decode_plainly(records, origin))


def test_the_scanner_takes_ordinary_records_itself():
    records = [
        b'{"a": -1.5e+3, "x": [{"a": 2}, []], "n": {"a": "\\u00e9"}}',
        b'[{},{},{},{"a":true}]',
        b"{}x",
        b" {}\r\n",
    ]
    ends = np.cumsum([len(record) + 1 for record in records]) - 1
    rows, columns = Scanner([("a",), ("n", "a")]).scan(b"\0".join([*records, b""]), ends)
    assert rows.tolist() == [0, 1, 1, 1, 1, 3]
    assert list(columns["a",]) == [-1500.0, None, None, None, True, None]
    assert columns["n", "a"][0] == "é"


def test_decimals_are_exactly_those_of_float():
    random = np.random.default_rng(0)
    texts = [repr(value) for value in (random.normal(size=30_000) * 10.0 ** random.integers(-3, 15, 30_000)).tolist()]
    texts += [f"{whole}.{part}" for whole, part in random.integers(0, 10**9, (30_000, 2))]
    texts += ["9007199254740993", "9007199254740993.0", "4503599627370497.5", "0", "-0.0", "007", "1."]
    parsed = parse_decimals(*Spans.of(texts).arrays, ord("."))
    read = ~np.isnan(parsed)
    assert read.mean() > 0.98
    assert parsed[read].tolist() == np.array(list(map(float, texts)))[read].tolist()
    assert np.isnan(parse_decimals(*Spans.of(["", "-", ".", "1.2.3", "1e5", " 1", "1" * 30]).arrays, ord("."))).all()
