"""Web servers' access logs: the common and the combined format, as Apache and nginx write them."""

import re
from typing import Any

from regimewatch.pipeline.formats.limits import UnusableError

_QUOTED = r'(?:[^"\\]|\\.)*+'
_LINE = re.compile(
    r"(?:(?P<host>[^\s=]++) (?=\S++ \S++ \S++ \[))?(?P<client>[^\s=]++) \S++ (?P<user>[^\[]*?) "
    r"\[(?P<day>\d\d)/(?P<month>[A-Z][a-z]{2})/(?P<year>\d{4}):(?P<clock>\d\d:\d\d:\d\d) "
    r"(?P<zone>[-+]\d\d):?(?P<minutes>\d\d)\] "
    rf'"(?P<request>{_QUOTED})" (?P<status>\d{{3}}|-) (?P<bytes>\d{{1,19}}|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?:\s|$)',
    re.ASCII,
)
_MONTHS = {
    name: f"{at:02}"
    for at, name in enumerate(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"], 1)
}
_STAMP = re.compile(rb" \[\d\d/[A-Z][a-z]{2}/\d{4}:")
_STAMP_WITHIN_BYTES = 512


def is_access_log(text: bytes) -> bool:
    """By its first line."""
    if not _STAMP.search(text, 0, _STAMP_WITHIN_BYTES):
        return False
    return bool(_LINE.match(text.partition(b"\n")[0].decode("utf-8-sig", "replace").strip()))


def parse_request(line: str) -> dict[str, Any]:
    """Whatever follows the user agent is left out, and so is the query, which would make every path new."""
    if not (match := _LINE.match(line.strip())) or match["month"] not in _MONTHS:
        raise UnusableError("bad_line", f"{line.strip()!r:.80} is not in the common or the combined log format")
    words = match["request"].split(" ")
    # Scanners send anything at all, and the server logs it with a status like any other request.
    method, target = words[:2] if len(words) > 1 and words[0].isalpha() else (None, None)
    day = f"{match['year']}-{_MONTHS[match['month']]}-{match['day']}"
    fields = {
        "time": f"{day}T{match['clock']}{match['zone']}:{match['minutes']}",
        "method": method,
        "path": target and target.partition("?")[0],
        **{name: match[name] for name in ("status", "bytes", "client", "user", "host", "referer", "agent")},
    }
    return {name: value for name, value in fields.items() if value not in (None, "-")}
