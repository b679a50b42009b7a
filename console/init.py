"""`init`: a configuration from a sample."""

import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from regimewatch.console.terminal import note, printable
from regimewatch.pipeline.autoconfig.preview import first_rows
from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import Sample, sample_file, stream_name
from regimewatch.pipeline.formats.files.inputs import Files, open_inputs
from regimewatch.schemas import config as configuration
from regimewatch.schemas.connections import BROKERS_VARIABLE, Kafka
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import ConfigError, UsageError
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_CELL_WIDTH = 32
_FIELDS_NAMED = 8


def run_init(target: Path, files: Sequence[Path], stream: str | None, given: dict[str, Any], *, force: bool) -> None:
    topic = given.get("topic")
    if not files and topic is None:
        raise UsageError("Name a sample: regimewatch init FILE, or regimewatch init --topic TOPIC.")
    # A file that only says how to connect is added to, not overwritten.
    existing = _read(target)
    head = existing if _only_connects(existing) else ""
    if existing and not head and not force:
        raise ConfigError(
            f"{target} exists, and is left as it is. Add --force to overwrite it, or name another with -c."
        )

    _check_given(given)
    if files:
        with open_inputs(files) as data:
            sample, source = sample_file(data, given.get("encoding")), data.label
    else:
        source = Path(str(topic))
        sample = _sample_topic(configuration.connections(configuration.parse_tables(head)).kafka, str(topic))
    name = stream or stream_name(source if files else str(topic))
    if (
        not files
        and not head
        and (brokers := os.environ.get(BROKERS_VARIABLE))
        and re.fullmatch(r"[-\w.:,\[\]]+", brokers)
    ):
        head = f'[kafka]\nbrokers = "{brokers}"\n'
    text = f"{head}\n".lstrip() + propose(sample, source, name, given)
    proposed = configuration.parse(text).streams[name]
    try:
        target.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"{target} cannot be written: {error.strerror}. Name another with -c.") from None
    print(printable(text.removeprefix(head), lines=True), end="")
    note(f"\nThe first rows, as they were understood:\n{_preview(sample, proposed)}")
    note("\nIf a guess is wrong, run it again with --force and --kind, --key or --time, or edit the file.")
    scan = f"scan {shlex.join(map(str, files))}" if len(files) < 4 else "scan FILE..."
    note(printable(f"Wrote {target}. Check it, and then run `regimewatch {scan if files else 'run'}`."))


def guess_stream(data: Files, name: str | None) -> tuple[str, Stream]:
    """For a scan that has no configuration."""
    sample, name = sample_file(data, None), name or stream_name(data.label)
    stream = configuration.parse(propose(sample, data.label, name, {}, explains=False)).streams[name]
    each = f", for each {'/'.join(stream.keys)}" if stream.key else ""
    fields = ", ".join(stream.fields[:_FIELDS_NAMED]) + ", ..." * (len(stream.fields) > _FIELDS_NAMED)
    what = f"{stream.kind} with {fields}{each}, in windows of {spell(stream.window)}"
    note(printable(f"There is no configuration, so the data is read as `regimewatch init` would choose: {what}."))
    note(f"{_preview(sample, stream)}\n")
    return name, stream


def _check_given(given: dict[str, Any]) -> None:
    """Before the sample is read with them."""
    if len(given.get("time", ())) > 2:
        raise UsageError("--time names one field, or a date and a time of day. Give it once or twice.")
    fields = {"channels" if given.get("kind") == "sensors" else "attributes": ["a"]}
    stated = {name: value for name, value in given.items() if name not in ("time", "key")}
    convert({"kind": "events", "window": "1s", **fields, **stated}, Stream, "")


def _preview(sample: Sample, stream: Stream) -> str:
    rows = [[printable(cell)[:_CELL_WIDTH] for cell in row] for row in first_rows(sample, stream)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _only_connects(text: str) -> bool:
    try:
        tables = configuration.parse_tables(text)
    except ConfigError:
        return False
    return "kafka" in tables and "streams" not in tables


def _read(target: Path) -> str:
    try:
        return target.read_text(encoding="utf-8-sig", errors="replace") if target.exists() else ""
    except OSError as error:
        raise ConfigError(f"{target} cannot be read: {error.strerror}. Name another with -c.") from None


def _sample_topic(settings: Kafka, topic: str) -> Sample:
    from regimewatch.agents.commands.sample import sample_topic

    return sample_topic(settings, topic)
