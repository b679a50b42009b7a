"""`demo`: real data through real Kafka, the Faust agents and Postgres."""

import logging
import os
import shlex
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import text

from regimewatch.agents.commands.send import send_file
from regimewatch.agents.commands.tail import read_topics
from regimewatch.agents.kafka.topics import ALERTS, SHIFTS
from regimewatch.agents.store.database import Database
from regimewatch.agents.worker import run_worker
from regimewatch.console import demo_data
from regimewatch.console.demo_context import Context
from regimewatch.console.demo_report import COLUMNS, report
from regimewatch.console.services import use_command
from regimewatch.console.summary import table
from regimewatch.console.terminal import note
from regimewatch.console.web.server import serving
from regimewatch.deploy.local import LocalServices
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas import config as configuration
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ServiceError
from regimewatch.schemas.messages import Alert, RegimeShift

_COMPILE_NOTICE_SECONDS = 5
"""If compiling goes on this long after the services are up, the user is told why."""
_QUERY = "SELECT stream, status, count(*) FROM regimewatch.alerts GROUP BY 1, 2 ORDER BY 1, 2"


def run_demo(*, keep: bool) -> None:
    logging.getLogger("regimewatch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="regimewatch-demo-") as folder:
        directory = Path(folder)
        (directory / "regimewatch.toml").write_text(demo_data.CONFIG)
        services = LocalServices(directory / "services", note)
        try:
            with ThreadPoolExecutor(2) as background:
                compiling = background.submit(_compile, directory)
                files = background.submit(demo_data.write_files, directory)
                trouble = _start(services)
                if wait([compiling], _COMPILE_NOTICE_SECONDS).not_done:
                    note("Compiling the kernels. Only the first run does, and it takes a minute or so")
            if trouble:
                _run_without_services(files.result(), trouble)
                return
            os.environ.update(services.env)  # never a user's own broker or database
            config = configuration.parse(demo_data.CONFIG)
            _run_live(config, files.result())
            if keep:
                _keep_running(config, services, directory)
        finally:
            services.stop()


def _compile(directory: Path) -> None:
    """A first run compiles the kernels. Scanning a few records does so on another core, while Kafka starts."""
    samples = demo_data.write_samples(directory).items()
    commands = [["-m", "regimewatch.console", "scan", str(path), "--stream", stream] for stream, path in samples]
    commands.append(["-c", f"import {__name__} as demo; demo.compile_checkpoints()"])
    quiet: dict[str, Any] = {"cwd": directory, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    for process in [subprocess.Popen([sys.executable, *command], **quiet) for command in commands]:
        process.wait()


def compile_checkpoints() -> None:
    """A scan stores no models."""
    for name, stream in configuration.parse(demo_data.CONFIG).streams.items():
        monitor = Monitor(Plan.of(name, stream), "")
        monitor.load(monitor.dump())


def _start(services: LocalServices) -> ServiceError | None:
    try:
        services.start()
    except ServiceError as error:
        return error
    return None


def _run_without_services(files: dict[str, Path], trouble: ServiceError) -> None:
    print(textwrap.fill(f"Local Kafka and Postgres could not be started. {trouble}", COLUMNS, break_long_words=False))
    print("So this run uses neither. The data goes through the same engine, as in `regimewatch scan`.\n")
    config = configuration.parse(demo_data.CONFIG)
    messages: list[RegimeShift | Alert] = []
    for stream, path in files.items():
        for results in Backtest(Plan.of(stream, config.streams[stream])).of_file(path):
            messages += results.messages
    print(*report(config, messages, Context(files["weather"])), sep="\n")


def _run_live(config: Config, files: dict[str, Path]) -> None:
    note("Sending the flights and the weather to Kafka")
    sent = {stream: send_file(config, stream, path, None, lambda *_: None) for stream, path in files.items()}
    note("Running a worker")
    run_worker(config, drain=True)

    decoder = msgspec.json.Decoder(RegimeShift | Alert)
    messages = list(map(decoder.decode, read_topics(config, (SHIFTS, ALERTS), last=None, follow=False)))
    print(f"\nNew York, 2013: {sent['flights']:,} departures and {sent['weather']:,} hourly weather reports")
    print("went through Kafka, the Faust agents and Postgres.\n")
    print(*report(config, messages, Context(files["weather"])), sep="\n")

    with closing(Database(config)) as database:
        rows = database.read(text(_QUERY))
    print(f"\nThe history is in Postgres:\n  {_QUERY}")
    print(*table([("stream", "status", "count"), *rows]), sep="\n", flush=True)


def _keep_running(config: Config, services: LocalServices, directory: Path) -> None:
    command = f"{shlex.quote(sys.executable)} -m regimewatch.console"
    if Path(sys.argv[0]).name == "regimewatch":
        command = shlex.quote(str(Path(sys.argv[0]).absolute()))
    with serving(config) as url:
        print(
            f"\nKafka, Postgres, a worker and the web page stay up until Ctrl-C. Browse {url}",
            "In another terminal:",
            f"  cd {shlex.quote(str(directory))}; {use_command(services)}",
            f"  {command} tail --from-start    # subscribes to {config.topic(ALERTS)} and {config.topic(SHIFTS)}",
            "  psql \"$REGIMEWATCH_DATABASE_URL\" -c 'TABLE regimewatch.regimes'",
            sep="\n",
            flush=True,
        )
        run_worker(config)
