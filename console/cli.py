"""The command line. Each command imports what it needs when it runs, so that the others start quickly."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from regimewatch.console.terminal import printable, start_logging
from regimewatch.schemas import config as configuration
from regimewatch.schemas.errors import RegimewatchError, UsageError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ConfigFile = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="The configuration. [default: regimewatch.toml]")
]
StreamName = Annotated[
    str | None, typer.Option("--stream", metavar="NAME", help="Needed where the configuration has several.")
]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help="CSV or JSON Lines.")]
Jsonl = Annotated[bool, typer.Option("--jsonl", help="Print the messages as JSON, one a line.")]


@app.callback()
def _root(context: typer.Context, config: ConfigFile = None) -> None:
    """Regime shifts and anomaly alerts for Kafka streams, with the history in Postgres."""
    context.obj = config


def _load(context: typer.Context, path: Path | None) -> configuration.Config:
    return configuration.load(path or context.obj or Path("regimewatch.toml"))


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
def run(
    context: typer.Context,
    config: ConfigFile = None,
    stream: Annotated[str | None, typer.Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    drain: Annotated[bool, typer.Option("--drain", help="Read to the end, close every window, and exit.")] = False,
) -> None:
    """Run a worker. Start more for more capacity."""
    settings = _load(context, config).only(stream)
    from regimewatch.agents.worker import run_worker

    run_worker(settings, drain=drain)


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
    from regimewatch.agents.sender import send_file
    from regimewatch.console.progress import progress_bar

    with progress_bar() as progress:
        sent = send_file(settings, name, file, speed, progress)
    print(f"Sent {sent:,} records to {settings.source(name)}.")


@app.command()
def scan(
    context: typer.Context,
    file: DataFile,
    config: ConfigFile = None,
    stream: StreamName = None,
    jsonl: Jsonl = False,
    scores: Annotated[bool, typer.Option("--scores", help="Add each window's scores. Implies --jsonl.")] = False,
) -> None:
    """Run the same computation on a file, with no services."""
    settings = _load(context, config)
    name = settings.pick(stream)
    from regimewatch.console.scan import run_scan

    run_scan(name, settings.streams[name], file, jsonl=jsonl or scores, scores=scores)


@app.command()
def tail(
    context: typer.Context,
    config: ConfigFile = None,
    stream: Annotated[str | None, typer.Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    jsonl: Jsonl = False,
    from_start: Annotated[bool, typer.Option("--from-start", help="Begin with the first message.")] = False,
    follow: Annotated[bool, typer.Option(help="Wait for new messages.")] = True,
) -> None:
    """Show the latest alerts and shifts, and follow new ones."""
    settings = _load(context, config)
    from regimewatch.console.tail import run_tail

    run_tail(settings, stream and settings.pick(stream), jsonl=jsonl, from_start=from_start, follow=follow)


def main() -> None:
    # Threads would make sums depend on the core count, and the matrices here are too small to gain from them.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    start_logging()
    try:
        app(prog_name="regimewatch")
    except RegimewatchError as error:
        print(f"regimewatch: {printable(str(error), lines=True)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
