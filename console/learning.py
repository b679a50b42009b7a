"""`train`, `models` and `label`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from regimewatch.console.progress import progress_bar
from regimewatch.console.summary import table
from regimewatch.console.terminal import note, printable
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats.values.times import NO_TIME, parse_times
from regimewatch.pipeline.training.models import LoadedModel, Model
from regimewatch.pipeline.training.sets import examples_of_file, fit, trainable
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import InputError, ModelError, UsageError
from regimewatch.schemas.messages import Label

if TYPE_CHECKING:
    from regimewatch.agents.store.database import Database


@contextmanager
def _database(config: Config) -> Iterator["Database"]:
    from regimewatch.agents.store.database import Database  # training on a file needs none

    with closing(Database(config)) as database, database.reporting():
        yield database


def run_train(
    config: Config, name: str, detector: str, file: Path | None, label: str | None, out: Path | None, seed: int
) -> None:
    from regimewatch.agents.store.examples import stored_examples
    from regimewatch.agents.store.models import add_version

    stream = config.streams[name]
    spec = trainable(name, stream, detector)
    rejections = Rejections()
    if label and not file:
        raise UsageError("--label names a field of a file. Name the file, or leave it out to use the stored verdicts.")
    if file:
        out = out or Path(spec.options.model or f"{name}.{detector}.model")
    if out and not out.absolute().parent.is_dir():
        raise InputError(f"There is no folder {out.parent}. Make it, or choose another --out.")
    if notice := getattr(spec.detector, "notice", None):
        print(notice, end="\n\n", flush=True)

    with progress_bar() as progress:
        if file:
            model = fit(stream, spec, examples_of_file(file, stream, label, rejections), seed, progress)
        else:
            with _database(config) as database:
                examples = list(stored_examples(database, name, list(map(stream.label, stream.channels)), stream))
            model = fit(stream, spec, examples, seed, progress)
    for line in rejections.lines():
        note(printable(line))
    print(
        *table([("On held-out data", ""), *((what, _figure(value)) for what, value in model.report.items())]), sep="\n"
    )
    if out:
        _write(out, model.encode())
        print(f'Wrote {out}. To use it, set model = "{out}" under [streams.{name}.detectors.{detector}].')
    if not file:
        with _database(config) as database:
            print(f"Version {add_version(database, name, model)} of {detector} is in service for {name}.")
        if detector not in stream.detectors or spec.options.model:
            print(
                f"For workers to use it, the configuration needs [streams.{name}.detectors.{detector}] with no `model`."
            )


def _figure(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _write(path: Path, data: bytes) -> None:
    """Whole or not at all, since a worker may be watching the file."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another path.") from None


def run_models(
    config: Config, name: str, detector: str | None, use: int | None, rollback: bool, export: Path | None
) -> None:
    from regimewatch.agents.store import models

    with _database(config) as database:
        versions = [row for row in models.list_versions(database, name) if detector in (None, row.detector)]
        if not versions:
            raise ModelError(f"No model has been stored for {name}. Make one with `regimewatch train DETECTOR`.")
        if use is None and not rollback and not export:
            rows = [
                (
                    row.detector,
                    row.version,
                    "yes" * row.in_service,
                    f"{row.stored_at.astimezone(UTC):%Y-%m-%d %H:%M}",
                    _brief(row.report),
                )
                for row in versions
            ]
            print(*table([("detector", "version", "in service", "trained (UTC)", "on held-out data"), *rows]), sep="\n")
            return
        if len({row.detector for row in versions}) > 1:
            raise UsageError("There are models of several detectors. Name one: regimewatch models DETECTOR ...")
        detector = versions[0].detector
        current = next(row.version for row in versions if row.in_service)
        if rollback and current == 1:
            raise ModelError(
                f"Version 1 of {detector} is the first. To stop using it, remove it from the configuration."
            )
        version = current - 1 if rollback else current if use is None else use
        data = models.read_version(database, name, detector, version)
        what = f"Version {version} of {detector}"
        if export:
            _write(export, Model.decode(data, what).encode())
            print(f"Wrote version {version} of {detector} to {export}.")
            return
        LoadedModel.of(data, None, what, config.streams[name], trainable(name, config.streams[name], detector))
        models.put_in_service(database, name, detector, version)
        print(f"{what} is in service for {name}.")


def _brief(report: dict[str, Any]) -> str:
    return ", ".join(f"{what} {_figure(value)}" for what, value in list(report.items())[:3])


def run_label(
    config: Config, stream: str | None, verdict: str, alert: str | None, fields: dict[str, str | None]
) -> None:
    from regimewatch.agents.store.labels import record

    if verdict not in ("real", "false", "none"):
        raise UsageError(f"{verdict!r} is not a verdict. Write real or false, or none to take one back.")
    if alert is None:
        stream = config.pick(stream)
        times = {end: _time(fields[end], config.streams[stream].timezone) for end in ("start", "end")}
        if config.streams[stream].key and not fields["key"]:
            raise UsageError(f"The stream has a model for each {config.streams[stream].key!r}. Add --key.")
        if fields["key"] and not config.streams[stream].key:
            raise UsageError("The stream has no `key`. Remove --key.")
    elif any(fields[name] for name in ("key", "start", "end")):
        raise UsageError("An alert's id already names its key and span. Give the id, or --key, --from and --until.")
    else:
        times = {}
    given = {"stream": stream, "alert_id": alert, "verdict": None if verdict == "none" else verdict, **times}
    try:
        label = msgspec.convert(given | {"key": fields["key"] or "", "note": fields["note"]}, Label)
    except msgspec.ValidationError as error:
        raise UsageError(f"{error}.") from None
    with _database(config) as database, database.transaction() as connection:
        row = record(connection, label, list(config.streams))
    span = " to ".join(f"{row[end].astimezone(UTC):%Y-%m-%d %H:%M:%S}" for end in ("started_at", "ended_at"))
    print(
        printable(f"{row['stream']}/{row['key']}".removesuffix("/") + f", {span} UTC: {label.verdict or 'no verdict'}.")
    )


def _time(text: str | None, timezone: str | None) -> datetime:
    if text is None:
        raise UsageError("Name an alert's id, or a span with --from and --until.")
    if (moment := int(parse_times([text], timezone)[0])) == NO_TIME:
        raise UsageError(f"{text!r} is not a time. Write one such as 2025-03-01T02:00:00.")
    return to_datetime(moment)
