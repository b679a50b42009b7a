"""The command line. Each command imports what it needs when it runs, so that the others start quickly."""

import signal
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from regimewatch.console.progress import progress_in_log
from regimewatch.console.runtime import exit_process, tune_process
from regimewatch.console.terminal import report_failure, start_logging
from regimewatch.schemas import config as configuration
from regimewatch.schemas.errors import RegimewatchError, UsageError
from regimewatch.schemas.text import printable, printable_json

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_DEFAULT_CONFIG = Path("regimewatch.toml")
_FILES = "Files in any format that can be read, a folder of them, or - for standard input."
_FOUND_ALERTS = 3
"""The exit status of `scan --fail-on-alert`. 1 is a failure, and 2 a wrong command line."""

ConfigFile = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="The configuration. [default: regimewatch.toml]")
]
StreamName = Annotated[
    str | None, typer.Option("--stream", metavar="NAME", help="Needed where the configuration has several.")
]
OnlyStream = Annotated[str | None, typer.Option("--stream", metavar="NAME", help="Only this stream.")]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help="CSV, JSON, line protocol, Parquet or a workbook.")]
Target = Annotated[str, typer.Argument(metavar="ID", help="Of an incident, or of an alert.")]
Note = Annotated[str | None, typer.Option(help="Why. It is kept with the action.")]
Jsonl = Annotated[bool, typer.Option("--jsonl", help="Print the messages as JSON, one a line.")]


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"regimewatch {version('regimewatch')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    config: ConfigFile = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Regime shifts and anomaly alerts for Kafka streams, with the history in Postgres."""
    context.obj = config


def _load(context: typer.Context, path: Path | None) -> configuration.Config:
    return configuration.load(path or context.obj or _DEFAULT_CONFIG)


@app.command()
def demo(keep: Annotated[bool, typer.Option("--keep", help="Stay up afterwards, to be explored.")] = False) -> None:
    """Stream a year of real flights through local Kafka and Postgres."""
    from regimewatch.console.demo import run_demo

    run_demo(keep=keep)


@app.command()
def up(
    directory: Annotated[Path, typer.Option("--dir", metavar="D", help="Where data is kept.")] = Path(".regimewatch"),
) -> None:
    """Run Kafka and Postgres on loopback until signalled."""
    from regimewatch.console.services import run_services

    run_services(directory)


@app.command()
def init(
    context: typer.Context,
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...", help=_FILES)] = None,
    topic: Annotated[str | None, typer.Option(metavar="T", help="Take the sample from this topic.")] = None,
    config: ConfigFile = None,
    stream: Annotated[str | None, typer.Option(metavar="NAME", help="What to call the stream.")] = None,
    kind: Annotated[str | None, typer.Option(metavar="KIND", help="events or sensors, in place of the guess.")] = None,
    key: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD", help="What tells devices apart. Repeat it for several, or give ''."),
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD", help="The event time. Give it twice for a date and a time of day."),
    ] = None,
    time_format: Annotated[
        str | None, typer.Option(help="day-first, month-first, or a pattern such as %Y%m%d.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(help="For times without an offset, such as Europe/Rome.")] = None,
    decimal: Annotated[str | None, typer.Option(help="',' or '.', if the data cannot tell.")] = None,
    encoding: Annotated[str | None, typer.Option(help="If it is neither Unicode nor Windows-1252.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the configuration.")] = False,
) -> None:
    """Write a commented configuration from sample files or a topic."""
    from regimewatch.console.init import run_init

    stated = {
        "topic": topic,
        "time_format": time_format,
        "timezone": timezone,
        "decimal": decimal,
        "encoding": encoding,
    }
    given: dict[str, Any] = {name: value for name, value in (stated | {"kind": kind, "time": time}).items() if value}
    if key:
        given["key"] = list(dict.fromkeys(filter(None, key)))
    run_init(config or context.obj or _DEFAULT_CONFIG, files or [], stream, given, force=force)


@app.command()
def check(context: typer.Context, config: ConfigFile = None, stream: OnlyStream = None) -> None:
    """Check the configuration, the brokers, the topics and the database, and say what is wrong."""
    settings = _load(context, config).only(stream)
    from regimewatch.agents.commands.check import check as find

    is_sound = True
    for finding in find(settings):
        print(printable(f"{'ok   ' if finding.is_sound else 'WRONG'}  {finding.subject}: {finding.text}"), flush=True)
        is_sound &= finding.is_sound
    if not is_sound:
        raise typer.Exit(1)


@app.command()
def run(
    context: typer.Context,
    config: ConfigFile = None,
    stream: OnlyStream = None,
    drain: Annotated[bool, typer.Option("--drain", help="Read to the end, close every window, and exit.")] = False,
    listen: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", envvar="REGIMEWATCH_LISTEN", help="Serve /metrics, /healthz and /readyz."),
    ] = None,
    json_logs: Annotated[
        bool, typer.Option("--json-logs", envvar="REGIMEWATCH_JSON_LOGS", help="Log JSON lines.")
    ] = False,
) -> None:
    """Run a worker. Start more for more capacity."""
    start_logging(as_json=json_logs)
    settings = _load(context, config).only(stream)
    from regimewatch.agents.worker import run_worker

    run_worker(settings, drain=drain, listen=listen, show_progress=partial(progress_in_log, as_json=json_logs))


@app.command()
def send(
    context: typer.Context,
    file: DataFile,
    config: ConfigFile = None,
    stream: StreamName = None,
    speed: Annotated[float | None, typer.Option(metavar="X", help="Replay at X times real time.")] = None,
) -> None:
    """Produce a file's records to the stream's topic, in time order."""
    if speed is not None and not speed > 0:
        raise UsageError("--speed must be above 0. Leave it out to send as fast as possible.")
    settings = _load(context, config)
    name = settings.pick(stream)
    from regimewatch.agents.commands.send import send_file
    from regimewatch.console.progress import progress_bar

    with progress_bar() as progress:
        sent = send_file(settings, name, file, speed, progress)
    print(f"Sent {sent:,} records to {settings.source(name)}.")


@app.command()
def scan(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help=_FILES)],
    config: ConfigFile = None,
    stream: StreamName = None,
    jsonl: Jsonl = False,
    scores: Annotated[bool, typer.Option("--scores", help="Add each window's scores. Implies --jsonl.")] = False,
    incidents: Annotated[bool, typer.Option("--incidents", help="Add the incidents. Implies --jsonl.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Also write a page that opens offline.")
    ] = None,
    fail_on_alert: Annotated[
        bool, typer.Option("--fail-on-alert", help=f"Exit with status {_FOUND_ALERTS} if there is an alert.")
    ] = False,
) -> None:
    """Run the same computation on files, with no services. With no configuration, it chooses as `init` would."""
    settings = _load(context, config) if config or context.obj or _DEFAULT_CONFIG.exists() else None
    chosen = settings and (name := settings.pick(stream), settings.streams[name])
    from regimewatch.console.scan import run_scan
    from regimewatch.pipeline.formats.files.inputs import open_inputs

    with open_inputs(files) as data:
        if not chosen:
            from regimewatch.console.init import guess_stream

            chosen = guess_stream(data, stream)
        jsonl = jsonl or scores or incidents
        outcome = run_scan(*chosen, data, jsonl=jsonl, scores=scores, incidents=incidents, report=report)
    if fail_on_alert and outcome.members:
        raise typer.Exit(_FOUND_ALERTS)


@app.command()
def serve(
    context: typer.Context,
    config: ConfigFile = None,
    stream: OnlyStream = None,
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Beyond loopback, it needs REGIMEWATCH_TOKEN.")
    ] = "127.0.0.1:8050",
) -> None:
    """Serve the web page and its JSON API."""
    settings = _load(context, config).only(stream)
    from regimewatch.console.web.server import run_serve

    run_serve(settings, listen)


@app.command()
def tail(
    context: typer.Context,
    config: ConfigFile = None,
    stream: OnlyStream = None,
    jsonl: Jsonl = False,
    from_start: Annotated[bool, typer.Option("--from-start", help="Begin with the first message.")] = False,
    follow: Annotated[bool, typer.Option(help="Wait for new messages.")] = True,
) -> None:
    """Show the latest alerts and shifts, and follow new ones."""
    settings = _load(context, config)
    from regimewatch.console.tail import run_tail

    run_tail(settings, stream and settings.pick(stream), jsonl=jsonl, from_start=from_start, follow=follow)


@app.command()
def status(
    context: typer.Context,
    config: ConfigFile = None,
    stream: OnlyStream = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show lag, warm-up, and late or rejected records by cause."""
    settings = _load(context, config).only(stream)
    from regimewatch.agents.commands.status import read_status
    from regimewatch.console.status import status_lines

    found = read_status(settings)
    print(printable_json(msgspec.json.encode(found)) if as_json else "\n".join(status_lines(found)))


@app.command()
def dead_letters(
    context: typer.Context,
    config: ConfigFile = None,
    stream: OnlyStream = None,
    cause: Annotated[str | None, typer.Option(help="Only those with this cause.")] = None,
    jsonl: Jsonl = False,
    replay: Annotated[bool, typer.Option("--replay", help="Use those that the configuration can now read.")] = False,
) -> None:
    """List the records that could not be used, by cause, or try them again."""
    settings = _load(context, config)
    from regimewatch.console import dead_letters as letters

    if replay:
        letters.replay(settings, settings.pick(stream), cause)
    else:
        letters.list_letters(settings, stream and settings.pick(stream), cause, jsonl=jsonl)


@app.command()
def reset(
    context: typer.Context,
    config: ConfigFile = None,
    stream: StreamName = None,
    replay: Annotated[bool, typer.Option("--replay", help="Read the topic again from its start.")] = False,
) -> None:
    """Start a stream's models afresh, and keep its history."""
    settings = _load(context, config)
    name = settings.pick(stream)
    from regimewatch.agents.commands.reset import reset_stream

    outcome = reset_stream(settings, name, replay=replay)
    kept = f"is now under the stream name {outcome.archive!r}" if outcome.archive else "is kept"
    print(f"Reset {name} (keys: {outcome.keys:,}). Its history {kept}.")
    print("Running workers go on by themselves, unless their settings no longer fit.")


@app.command()
def train(
    context: typer.Context,
    detector: Annotated[str, typer.Argument(metavar="DETECTOR", help="itime or shapelets.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Without it, stored windows and verdicts.")
    ] = None,
    config: ConfigFile = None,
    stream: StreamName = None,
    label: Annotated[str | None, typer.Option(metavar="FIELD", help="1 for anomalous, 0 for normal.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="The model file to write.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="The same seed gives the same model.")] = 0,
) -> None:
    """Fit a detector: from a file to a model file, or from stored windows to a new version in Postgres."""
    settings = _load(context, config)
    from regimewatch.console.learning import run_train

    run_train(settings, settings.pick(stream), detector, file, label, out, seed)


@app.command()
def models(
    context: typer.Context,
    detector: Annotated[str | None, typer.Argument(metavar="[DETECTOR]")] = None,
    config: ConfigFile = None,
    stream: StreamName = None,
    use: Annotated[int | None, typer.Option(metavar="VERSION", max=2**30, help="Put this version in service.")] = None,
    rollback: Annotated[bool, typer.Option("--rollback", help="Put the version before in service.")] = False,
    export: Annotated[Path | None, typer.Option(metavar="PATH", help="Write the version to a file instead.")] = None,
) -> None:
    """List the model versions in Postgres, or choose the one in service."""
    settings = _load(context, config)
    from regimewatch.console.learning import run_models

    run_models(settings, settings.pick(stream), detector, use, rollback, export)


@app.command()
def label(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="[ALERT_ID] VERDICT", help="real, false, or none.")],
    config: ConfigFile = None,
    stream: StreamName = None,
    key: Annotated[str | None, typer.Option(help="The key of a span.")] = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="The start of a span.")] = None,
    end: Annotated[str | None, typer.Option("--until", metavar="TIME", help="Its end.")] = None,
    note: Annotated[str | None, typer.Option(help="Kept with the verdict.")] = None,
) -> None:
    """Mark an alert or a span of time as real or false."""
    if len(words) > 2:
        raise UsageError("Give one alert's id and one verdict: regimewatch label ALERT_ID real")
    settings = _load(context, config)
    from regimewatch.console.learning import run_label

    alert = words[0] if words[1:] else None
    run_label(settings, stream, words[-1], alert, {"key": key, "start": start, "end": end, "note": note})


@app.command("incidents")
def list_incidents(
    context: typer.Context, config: ConfigFile = None, stream: OnlyStream = None, jsonl: Jsonl = False
) -> None:
    """List the open incidents."""
    settings = _load(context, config).only(stream)
    from regimewatch.console import on_call

    on_call.list_incidents(settings, jsonl=jsonl)


@app.command()
def acknowledge(context: typer.Context, target: Target, config: ConfigFile = None, note: Note = None) -> None:
    """Say that someone is on an incident, which stops its reminders."""
    settings = _load(context, config)
    from regimewatch.console.on_call import run_action

    run_action(settings, "acknowledge", target, note)


@app.command()
def snooze(
    context: typer.Context,
    target: Target,
    length: Annotated[str, typer.Option("--for", metavar="DURATION", help="0s ends a snooze.")] = "1h",
    config: ConfigFile = None,
    note: Note = None,
) -> None:
    """Send nothing about an incident for a while."""
    settings = _load(context, config)
    from regimewatch.console.on_call import run_action

    run_action(settings, "snooze", target, note, length)


@app.command()
def close(context: typer.Context, target: Target, config: ConfigFile = None, note: Note = None) -> None:
    """Resolve an incident or an alert, and accept the values as the new normal."""
    settings = _load(context, config)
    from regimewatch.console.on_call import run_action

    run_action(settings, "close", target, note)


@app.command()
def retire(
    context: typer.Context,
    keys: Annotated[list[str], typer.Argument(metavar="KEY...")],
    config: ConfigFile = None,
    stream: StreamName = None,
    note: Note = None,
) -> None:
    """Take keys out of service: their alerts resolve, and they leave the lists until they speak again."""
    settings = _load(context, config)
    from regimewatch.console.on_call import run_retire

    run_retire(settings, settings.pick(stream), keys, note)


@app.command("test-receiver")
def send_test_alert(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As in [delivery.NAME].")],
    config: ConfigFile = None,
) -> None:
    """Send a test message to a receiver."""
    settings = _load(context, config)
    from regimewatch.agents.commands.try_receiver import try_receiver

    notice = try_receiver(settings, name)
    what = settings.delivery[name].send.removesuffix("s")
    print(f"{name} took the test {what} {notice.id}. No message will resolve it.")


def main() -> None:
    tune_process()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    start_logging()
    try:
        app(prog_name="regimewatch")
    except RegimewatchError as error:
        report_failure(error)
        exit_process(2 if isinstance(error, UsageError) else 1)
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        exit_process(stop.code)
