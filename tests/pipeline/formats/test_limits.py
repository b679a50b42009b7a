"""Inputs past a limit are refused by name, in a process whose memory and CPU time are capped."""

import gzip
import json
import resource
import zipfile

import pytest

from tests.support import SHOP, decode, plan_of, regimewatch

HEADER = b"time,site,page,status\n"
GOOD = {"time": 1, "site": "s", "page": "a", "status": "ok"}


def bomb(start, filler):
    """Four gibibytes, in about four megabytes."""
    return gzip.compress(start) + gzip.compress(filler * (2**24 // len(filler))) * 256


def workbook(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 2**31 - 1  # what the directory claims is all that is read


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(bomb(HEADER, b"a")), "a line of more than 16 MiB"),
        (lambda path: path.write_bytes(bomb(b'[{"a": "', b"a")), "longer than 16 MiB"),
        (lambda path: path.write_bytes(bomb(HEADER, b" " * 4095 + b"\n")), "grows more than 500 times"),
        (lambda path: path.write_bytes(bomb(HEADER, b"2024-01-01T00:00:00Z,1," + b"2" * 8 + b"\n")), "same few lines"),
        (lambda path: path.write_bytes(HEADER.strip() + b",x" * 10**6 + b"\n"), "more than 10,000 columns"),
        (workbook, "past the limit for a workbook"),
    ],
    ids=["line", "element", "expansion", "repeats", "columns", "workbook"],
)
def test_a_file_past_a_limit(tmp_path, write, message):
    (tmp_path / "regimewatch.toml").write_text(SHOP)
    write(tmp_path / "data")
    done = regimewatch("scan", "data", cwd=tmp_path, preexec_fn=cap)
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (1, True, False), done.stderr


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda size: GOOD | {"x": json.loads("[" * (size * 99 // 100) + "]" * (size * 99 // 100))}, "too_deep"),
        (lambda size: GOOD | dict.fromkeys(map(str, range(size * 100 - 4))), "too_many_fields"),
        (lambda size: GOOD | {"page": "x" * (size * 4096 // 100)}, "too_long"),
    ],
)
def test_a_record_at_a_limit_is_used_and_one_past_it_is_not(make, cause):
    decoded = decode(plan_of(SHOP), [make(100), make(102)])
    assert (decoded.batch.origin.tolist(), [reject.cause for reject in decoded.rejects]) == ([0], [cause])
