"""Text for a terminal or a log. What devices send must stay text there."""

import json
import logging
import sys
from datetime import UTC, datetime

from regimewatch.schemas.text import printable as printable


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record), lines=True)  # a traceback may quote a record


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "logger": record.name}
        entry |= {"stage": record.threadName or "", "message": record.getMessage()}
        return json.dumps(entry | ({"traceback": self.formatException(record.exc_info)} if record.exc_info else {}))


def start_logging(*, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    plain = _Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonFormatter() if as_json else plain)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("regimewatch").setLevel(logging.INFO)


def report_failure(error: Exception) -> None:
    if any(isinstance(handler.formatter, _JsonFormatter) for handler in logging.root.handlers):
        logging.getLogger("regimewatch").error("%s", error)
    else:
        note(f"regimewatch: {printable(str(error), lines=True)}")
