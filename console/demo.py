"""`demo`: real data through real Kafka, the Faust agents and Postgres."""

import logging
import os
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec
from sqlalchemy import select, text

from regimewatch.agents.sender import send_file
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.outbox import ALERTS, SHIFTS
from regimewatch.agents.subscriber import read_topics
from regimewatch.agents.worker import run_worker
from regimewatch.console import demo_data
from regimewatch.console.scan import run_scan
from regimewatch.console.services import use_command
from regimewatch.console.summary import Summary, count, table
from regimewatch.console.terminal import note
from regimewatch.console.web.server import serving
from regimewatch.deploy.local import LocalServices
from regimewatch.schemas import config as configuration
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ServiceError
from regimewatch.schemas.messages import Alert, RegimeShift
from regimewatch.schemas.tables import regimes

_BLIZZARD = "2013-02-08"
_QUERY = """\
SELECT (started_at AT TIME ZONE 'America/New_York')::date AS day, round(score::numeric, 1) AS score,
       reasons -> 0 ->> 'text' AS why
FROM regimewatch.alerts WHERE stream = 'flights' ORDER BY score DESC LIMIT 3"""


def run_demo(*, keep: bool) -> None:
    logging.getLogger("regimewatch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="regimewatch-demo-") as folder:
        directory = Path(folder)
        (directory / "regimewatch.toml").write_text(demo_data.CONFIG)
        services = LocalServices(directory / "services", note)
        try:
            with ThreadPoolExecutor(2) as background:
                background.submit(_compile, directory)
                files = background.submit(demo_data.write_files, directory)
                trouble = _start(services)
            if trouble:
                _run_without_services(files.result(), trouble)
                return
            os.environ.update(services.env)  # never a user's own broker or database
            config = configuration.parse(demo_data.CONFIG)
            _run_live(config, files.result())
            if keep:
                _stay_up(config, services, directory)
        finally:
            services.stop()


def _compile(directory: Path) -> None:
    """A first run compiles the kernels. Scanning a few records does so on another core, while Kafka starts."""
    scans = [
        subprocess.Popen(
            [sys.executable, "-m", "regimewatch.console", "scan", str(path), "--stream", stream],
            cwd=directory,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for stream, path in demo_data.write_samples(directory).items()
    ]
    for scan in scans:
        scan.wait()


def _start(services: LocalServices) -> ServiceError | None:
    try:
        services.start()
    except ServiceError as error:
        return error
    return None


def _run_without_services(files: dict[str, Path], trouble: ServiceError) -> None:
    print(f"Local Kafka and Postgres could not be started. {trouble}")
    print("So this run uses neither: the same data goes through `regimewatch scan`, which gives the same results.")
    config = configuration.parse(demo_data.CONFIG)
    for stream, path in files.items():
        print()
        _remark(stream, run_scan(stream, config.streams[stream], path))


def _run_live(config: Config, files: dict[str, Path]) -> None:
    sent = {}
    for stream, path in files.items():
        note(f"Sending the {stream} of New York, 2013, to Kafka")
        sent[stream] = send_file(config, stream, path, None, lambda *_: None)
    note("Running a worker")
    run_worker(config, drain=True)

    decoder = msgspec.json.Decoder(RegimeShift | Alert)
    messages = list(map(decoder.decode, read_topics(config, (SHIFTS, ALERTS), last=None, follow=False)))
    database = Database(config)
    for stream, records in sent.items():
        summary = Summary(config.streams[stream])
        summary.add(message for message in messages if message.stream == stream)
        stored = database.read(select(regimes).where(regimes.c.stream == stream))
        summary.windows = Counter({(row.key, row.regime): row.windows for row in stored})
        print(f"\n{stream}: {count(records, 'record')} went through Kafka, the Faust agents and Postgres.")
        print(*summary.lines(), sep="\n")
        _remark(stream, summary)

    rows = database.read(text(_QUERY))
    database.close()
    print("\nThe history is in Postgres:", *(f"  {line}" for line in _QUERY.splitlines()), "", sep="\n")
    print(*table([("day", "score", "why"), *rows]), sep="\n", flush=True)


def _remark(stream: str, summary: Summary) -> None:
    days = {summary.calendar.at(alert.started_at) for alert in summary.alerts.values()}
    if stream == "flights" and _BLIZZARD in days:
        print(f"\nThe alert of {_BLIZZARD} is the blizzard that shut the airports. The detectors saw only the flights.")


def _stay_up(config: Config, services: LocalServices, directory: Path) -> None:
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
