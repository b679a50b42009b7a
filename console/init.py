"""`init`: a configuration from a sample."""

import os
import re
from pathlib import Path

from regimewatch.console.terminal import note, printable
from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import Sample, sample_file, stream_name
from regimewatch.schemas import config as configuration
from regimewatch.schemas.connections import BROKERS_VARIABLE, Kafka
from regimewatch.schemas.errors import ConfigError, UsageError
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert


def run_init(target: Path, file: Path | None, stream: str | None, given: dict[str, str], *, force: bool) -> None:
    topic = given.get("topic")
    if file is None and topic is None:
        raise UsageError("Name a sample: regimewatch init FILE, or regimewatch init --topic TOPIC.")
    # A file that only says how to connect is added to, not overwritten.
    existing = _read(target)
    head = existing if _only_connects(existing) else ""
    if existing and not head and not force:
        raise ConfigError(
            f"{target} exists, and is left as it is. Add --force to overwrite it, or name another with -c."
        )

    # Checked first, since the sample is read with them.
    convert({"kind": "events", "attributes": ["a"], "window": "1s", **given}, Stream, "")
    source = file or Path(topic or "")
    sample = (
        sample_file(file, given.get("encoding"))
        if file
        else _sample_topic(configuration.connections(configuration.parse_tables(head)).kafka, str(topic))
    )
    name = stream or stream_name(file or str(topic))
    if (
        not file
        and not head
        and (brokers := os.environ.get(BROKERS_VARIABLE))
        and re.fullmatch(r"[-\w.:,\[\]]+", brokers)
    ):
        head = f'[kafka]\nbrokers = "{brokers}"\n'
    text = f"{head}\n".lstrip() + propose(sample, source, name, given)
    configuration.parse(text)
    try:
        target.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"{target} cannot be written: {error.strerror}. Name another with -c.") from None
    print(printable(text.removeprefix(head), lines=True), end="")
    note(f"\nWrote {target}. Check it, and then run `regimewatch {f'scan {file}' if file else 'run'}`.")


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
