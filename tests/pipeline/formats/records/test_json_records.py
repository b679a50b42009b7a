import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import SHOP, decode, plan_of

PLAN = plan_of(SHOP)
GOOD = {"time": 60, "site": "s", "page": "p", "status": "ok"}
LINE = json.dumps(GOOD).encode()


def rows(decoded):
    batch = decoded.batch
    columns = [[column.values[code] for code in column.codes] for column in (batch.key, *batch.labels)]
    return list(zip(batch.origin.tolist(), batch.time.tolist(), *columns, strict=True))


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (None, "tombstone"),
        (b"", "empty"),
        (b"[]", "empty"),
        (b'{"time": 1', "bad_json"),
        (b'{"time": 1, "site": "\xff"}', "bad_encoding"),
        (b"7", "not_an_object"),
        (b"[" * 100_000, "too_deep"),
        (b" " * 2**24 + b"{}", "too_large"),
        (GOOD | {"time": None}, "missing_time"),
        (GOOD | {"time": "soon"}, "bad_time"),
        (GOOD | {"site": ""}, "missing_key"),
        (GOOD | {"site": "x" * 513}, "too_long"),
        (GOOD | {"page": {"a": 1}}, "bad_value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_record_costs_no_other(record, cause):
    decoded = decode(PLAN, [GOOD, record, GOOD])
    assert [(reject.origin, reject.cause) for reject in decoded.rejects] == [(1, cause)]
    assert rows(decoded) == [(0, 60_000_000, "s", "p", "ok"), (2, 60_000_000, "s", "p", "ok")]


def test_a_record_may_hold_many_events():
    decoded = decode(PLAN, [[GOOD, GOOD], LINE + b"\n" + LINE, [GOOD, 5, {}], LINE + b"\n{"])
    assert [row[0] for row in rows(decoded)] == [0, 0, 1, 1, 2, 3]
    assert [(reject.origin, reject.cause) for reject in decoded.rejects] == [(2, "not_an_object"), (3, "bad_json")]


def test_values_become_the_text_that_a_csv_file_would_hold():
    pages = [1, True, 1.0, "1", None, " a ", "\0", "\ud800"]
    decoded = decode(PLAN, [GOOD | {"page": page} for page in pages])
    assert [row[3] for row in rows(decoded)] == ["1", "true", "1.0", "1", "", "a", "\u2400", "\ufffd"]


def test_dotted_and_odd_names():
    plan = plan_of(SHOP.replace('"page", "status"', '"a.b", \'say "hi"\''))
    decoded = decode(plan, [GOOD | {"a": {"b": "inner"}, 'say "hi"': "hi"}, GOOD | {"a.b": "flat"}, GOOD | {"a": 3}])
    assert [row[3:] for row in rows(decoded)] == [("inner", "hi"), ("flat", ""), ("", "")]


values = st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([0.0, -0.0, 1.0, "1", "", [1], "2024-01-01"])
records = st.binary(max_size=8) | st.fixed_dictionaries({}, optional=dict.fromkeys(GOOD, values))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(records, max_size=8))
def test_a_record_reads_the_same_in_any_company(batch):
    together, alone = decode(PLAN, batch), [decode(PLAN, [record]) for record in batch]
    assert [row[1:] for row in rows(together)] == [row[1:] for each in alone for row in rows(each)]
    assert [reject.cause for reject in together.rejects] == [reject.cause for each in alone for reject in each.rejects]
    assert len(together.batch) + len(together.rejects) == len(batch)
