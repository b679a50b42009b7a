"""Damaged inputs are read or refused, and every record is accounted for."""

from datetime import UTC, datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from regimewatch.pipeline.formats.records.access_logs import parse_request
from tests.pipeline.formats import any_bytes
from tests.pipeline.formats.records.test_scanner import EXAMPLES

pieces = st.sampled_from([b"", b"\n", b",", b"\t", b'"', b"#", b"[", b"]", b"{}", b"null", b"-", b"\0", b"\xff", b" "])


@st.composite
def damaged(draw):
    data = draw(st.sampled_from(any_bytes.SEEDS))
    for at, length, piece in draw(
        st.lists(st.tuples(st.integers(0, len(data)), st.integers(0, 9), pieces), max_size=4)
    ):
        data = data[:at] + piece + data[at + length :]
    return data


@EXAMPLES
@given(damaged())
def test_as_a_file(tmp_path_factory, data):
    any_bytes.as_file(data, tmp_path_factory.getbasetemp())


@EXAMPLES
@given(damaged())
def test_as_a_record(data):
    any_bytes.as_record(data)


@EXAMPLES
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2090, 1, 1), timezones=st.just(UTC)),
    st.integers(-48, 56),
    st.text("ab/%.=[]", max_size=9),
    st.text('a [];"', min_size=1, max_size=9),
)
def test_a_request_reads_back(moment, quarters, path, agent):
    local, escaped = moment.astimezone(timezone(timedelta(minutes=15 * quarters))), agent.replace('"', '\\"')
    event = parse_request(f'::1 - - [{local:%d/%b/%Y:%T %z}] "PUT /{path}?q HTTP/1.1" 201 7 "-" "{escaped}" 0.003')
    assert datetime.fromisoformat(event.pop("time")) == moment.replace(microsecond=0)
    assert event == {
        "method": "PUT",
        "path": f"/{path}",
        "status": "201",
        "bytes": "7",
        "client": "::1",
        "agent": escaped,
    }
