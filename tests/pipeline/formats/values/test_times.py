from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regimewatch.pipeline.formats.values.times import NO_TIME, parse_time, parse_times

SAME = [
    *(1700000000, 1700000000.0, 1700000000_000, 1700000000_000_000, 1700000000_000_000_000),
    *("1700000000", "1700000000.0", "1700000000000", "1.7e9"),
    *("2023-11-14T22:13:20Z", "2023-11-14 22:13:20", "2023-11-15T03:43:20+05:30", "2023-11-14T17:13:20.000-0500"),
    *("2023-11-14t22:13:20z", "2023-11-14 22:13:20 UTC", " 2023-11-14T22:13:20.000000000Z"),
]


def test_one_instant_in_every_spelling():
    assert set(parse_times(SAME, None).tolist()) == {1700000000_000_000}
    assert {parse_times([value] * 2, None)[0] for value in SAME} == {1700000000_000_000}


@pytest.mark.parametrize(
    "value", ["", "noon", "2023-02-29T00:00:00", True, None, float("nan"), 10**30, [], "1\n2", 1e300]
)
def test_what_is_not_a_time(value):
    assert parse_times([value], "Asia/Tokyo").tolist() == [NO_TIME]


def test_naive_times_follow_the_zone():
    winter, summer = parse_times(["2024-01-01T00:00:00", "2024-07-01T00:00:00"], "America/New_York").tolist()
    assert [winter, summer] == parse_times(["2024-01-01T05:00:00Z", "2024-07-01T04:00:00Z"], None).tolist()


zones = st.none() | st.just(UTC) | st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
texts = st.datetimes(datetime(1950, 1, 1), datetime(8999, 1, 1), timezones=zones).map(datetime.isoformat)
damaged = st.builds(
    lambda text, at, mark: text[:at] + mark + text[at + 1 :],
    texts,
    st.integers(5, 30),
    st.text("0369-:.Z +", max_size=2),
)
numbers = [st.integers(-(10**19), 10**19), st.floats(0, 1e19), st.integers(0, 10**19).map(str)]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.one_of([st.lists(kind, min_size=1) for kind in (texts, damaged, *numbers)]),
    st.sampled_from([None, "Europe/Paris"]),
)
def test_the_fast_routes_agree_with_the_plain_one(column, zone):
    mixed = parse_times([*column, None], zone)[:-1]  # a mixed column takes the plain route
    assert parse_times(column, zone).tolist() == mixed.tolist()
    assert all(time in (NO_TIME, parse_time(value, zone)) for time, value in zip(mixed.tolist(), column, strict=True))
