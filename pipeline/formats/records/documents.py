"""A record's bytes as documents: JSON, several lines of it, line protocol, or lines of an access log."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import msgspec

from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.pipeline.formats.records.access_logs import is_access_log, parse_request
from regimewatch.pipeline.formats.records.line_protocol import parse_line

_TOO_DEEP = ("too_deep", f"the record is nested more than {limits.DEPTH} deep")


def read_documents(value: bytes, form: str) -> Iterator[Any]:
    """What can be read, and an UnusableError in place of what cannot. `form` is the stream's `format`."""
    start = value.removeprefix(b"\xef\xbb\xbf").lstrip()[:1]
    may_be_lines = form == "auto" and start not in b"{["
    if form == "access-log" or (may_be_lines and is_access_log(value)):
        yield from (_parsed(parse_request, line, "replace") for line in value.split(b"\n") if line.strip())
        return
    if form == "line-protocol" or (may_be_lines and (b"=" in value or start == b"#")):
        lines = [line for line in value.split(b"\n") if line.strip() and not line.lstrip().startswith(b"#")]
        yield from (_parsed(parse_line, line, "strict") for line in lines)
        return
    whole = read_json(value)
    lines = [line for line in value.split(b"\n") if line.strip()] if isinstance(whole, UnusableError) else [value]
    if len(lines) == 1:
        yield whole
        return
    for line in lines:
        # Only whole objects count: the lines of a broken pretty-printed document are not events.
        document = whole if line[:1].isspace() else read_json(line)
        yield document if isinstance(document, dict | list) else whole


def read_json(value: bytes) -> Any:
    document = _parse(value)
    if value.count(b"{") + value.count(b"[") > limits.DEPTH:
        level = [document]
        for _ in range(limits.DEPTH):
            inner = (each.values() if type(each) is dict else each for each in level if type(each) in (dict, list))
            if not (level := [item for items in inner for item in items if type(item) in (dict, list)]):
                return document
        return UnusableError(*_TOO_DEEP)
    return document


def _parse(value: bytes) -> Any:
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        return msgspec.json.decode(value)
    try:  # slower, but it takes what devices send although JSON forbids it: NaN, and lone surrogates
        return json.loads(value.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        return UnusableError("bad_encoding", f"byte {error.start} is not UTF-8")
    except RecursionError:
        return UnusableError(*_TOO_DEEP)
    except ValueError as error:
        return UnusableError("bad_json", f"{error!s:.200}")


def _parsed(parse: Callable[[str], Any], line: bytes, errors: str) -> Any:
    try:
        return parse(line.decode("utf-8-sig", errors))
    except UnicodeDecodeError as error:
        return UnusableError("bad_encoding", f"byte {error.start} of a line is not UTF-8")
    except UnusableError as error:
        return error
