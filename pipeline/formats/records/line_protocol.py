"""InfluxDB line protocol: measurement[,tag=value...] field=value[,field=value...] [timestamp]"""

import re
from typing import Any

from regimewatch.pipeline.formats.limits import UnusableError

_NAME = r"(?:[^\\,= ]|\\[,= \\]|\\)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^," ]++'
_LINE = re.compile(
    rf"(?P<name>(?:[^\\, ]|\\[, \\]|\\)++)(?P<tags>(?:,{_NAME}=(?:{_NAME}|=)++)*+) ++"
    rf"(?P<fields>{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(?P<time>-?[0-9]{{1,19}}))?"
)
_TAG = re.compile(rf",({_NAME})=((?:{_NAME}|=)++)")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?")
_FLOAT = re.compile(r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+")
_WHOLE = re.compile(r"-?[0-9]{1,19}i|[0-9]{1,20}u")
TRUTH = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)


def parse_line(line: str) -> dict[str, Any]:
    """A point, in the form of Telegraf's JSON."""
    if not (match := _LINE.fullmatch(line.strip())):
        raise UnusableError("bad_line", f"{line.strip()!r:.80} is neither JSON nor line protocol")
    return {
        "name": _unescape(match["name"], ", "),
        "tags": {_unescape(name, ",= "): _unescape(value, ",= ") for name, value in _TAG.findall(match["tags"])},
        "fields": {_unescape(name, ",= "): _value(value) for name, value in _FIELD.findall(match["fields"])},
        "timestamp": match["time"] and int(match["time"]),
    }


def _unescape(text: str, special: str) -> str:
    return re.sub(rf"\\([{special}\\])", r"\1", text) if "\\" in text else text


def _value(text: str) -> object:
    if text[0] == '"':
        return _unescape(text[1:-1], '"')
    if _FLOAT.fullmatch(text):
        return float(text)
    if _WHOLE.fullmatch(text):
        return int(text[:-1])
    if text not in TRUTH:
        raise UnusableError("bad_line", f"{text!r:.80} is not a field value of line protocol")
    return TRUTH[text]
