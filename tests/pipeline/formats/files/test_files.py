import gzip
import json

import pytest

from regimewatch.pipeline.formats.files import sources
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.schemas.errors import InputError
from tests.support import SHOP, plan_of

STREAM = plan_of(SHOP).stream
HEADER = "time,site,page,status\n"


def read(tmp_path, content, name="events.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    pages, rejects = {}, []
    for chunk in read_file(tmp_path / name, STREAM):
        batch = chunk.decoded.batch
        pages |= {
            int(line): batch.labels[0].values[code]
            for line, code in zip(batch.origin, batch.labels[0].codes, strict=True)
        }
        rejects += [(reject.origin, reject.cause) for reject in chunk.decoded.rejects]
    return pages, rejects


@pytest.mark.parametrize("chunk", [1, 30, 10_000])
def test_broken_rows_are_set_aside_by_line(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(sources, "CHUNK_BYTES", chunk)
    text = HEADER + '1,s,a,ok\n2,s,"b,\n""b""",ok\n\n3,s,short\n4,s,"open,ok\n5,s,c,ok\nnever,s,d,ok\n6,s,e,ok'
    pages, rejects = read(tmp_path, text)
    assert pages == {2: "a", 3: 'b,\n"b"', 8: "c", 10: "e"}
    assert rejects == [(6, "bad_row"), (7, "bad_row"), (9, "bad_time")]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",", ", "),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_other_ways_to_save_it(tmp_path, save):
    assert read(tmp_path, save(HEADER + "1,s,é,ok\n")) == ({2: "é"}, [])


def test_json_lines(tmp_path):
    line = json.dumps({"time": 1, "site": "s", "page": "a", "status": "ok"})
    assert read(tmp_path, f"{line}\n\n{{\n{line}", "events.txt") == ({1: "a", 4: "a"}, [(3, "bad_json")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,site,pages,status\n", "no field 'page'.*Did you mean 'pages'"),
        ('{"time": 1, "site": "s", "page": "a", "Status": "ok"}', "no field 'status'.*Did you mean 'Status'"),
        (gzip.compress(HEADER.encode() * 99, mtime=0)[:-9], "truncated archive"),
    ],
)
def test_a_file_that_cannot_be_read(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
