"""Text for a terminal or a log. What devices send must stay text there."""

import logging
import sys

_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}
_CONTROLS |= {code: f"\\u{code:04x}" for code in (*range(0x2028, 0x202F), *range(0x2066, 0x206A))}


def printable(text: str, *, lines: bool = False) -> str:
    """Control characters are spelt out; with `lines`, all but newlines."""
    return "\n".join(map(printable, text.split("\n"))) if lines else text.translate(_CONTROLS)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("regimewatch").setLevel(logging.INFO)
