import csv
import json
import logging
import sys
import unicodedata

import pytest

from regimewatch.console import terminal
from regimewatch.console.web import export
from regimewatch.console.web.answers import Reason
from regimewatch.schemas.text import printable, printable_json

BIDI_CONTROLS = "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def test_every_control_is_spelt_out_and_writing_is_not():
    controls = "".join(each for each in map(chr, range(0x3000)) if unicodedata.category(each) in ("Cc", "Zl", "Zp"))
    spelt = printable(controls + BIDI_CONTROLS)
    assert spelt.isascii()
    assert spelt.isprintable()
    writing = "é \u05e9\u05dc\u05d5\u05dd \u0645\u06cc\u200c\u0631\u0648\u0645 \U0001f469\u200d\U0001f527"
    assert printable(writing) == writing


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("a\x1b[2J\u202eb", r"a\x1b[2J\u202eb"),
        ("\t=1", r"'\x09=1"),
        ("=1\r\n", r"'=1\x0d\x0a"),
        ([Reason.model_construct(text="x\x9b"), Reason.model_construct(text="y")], r"x\x9b; y"),
    ],
)
def test_a_csv_cell(value, cell):
    assert list(csv.reader([export._lines([[export._cell(value)]])])) == [[cell]]


def test_a_traceback_in_the_log():
    try:
        raise ValueError("key\x1b[2J")
    except ValueError:
        record = logging.LogRecord("regimewatch", logging.ERROR, "", 0, "failed", (), sys.exc_info())
    assert terminal._Formatter().format(record).endswith("\nValueError: key\\x1b[2J")


@pytest.mark.parametrize("key", ["a\x7f", "é\x1b\x9b\\\u2028" + BIDI_CONTROLS])
def test_json_for_a_terminal_has_no_controls_and_means_the_same(key):
    first, second = printable_json(2 * (json.dumps({"key": key}, ensure_ascii=False) + "\n").encode()).splitlines()
    assert first.isprintable()
    assert json.loads(first) == json.loads(second) == {"key": key}
