"""`up`: local services, until a signal comes."""

import shlex
import time
from contextlib import suppress
from pathlib import Path

from regimewatch.console.terminal import note
from regimewatch.deploy.local import LocalServices


def run_services(directory: Path) -> None:
    with suppress(KeyboardInterrupt), LocalServices(directory, note) as services:
        note(f"Using {services.kafka.java}")
        note(f"Using {services.postgres.build}")
        print(f"Kafka is at {services.brokers}, and Postgres is on port {services.postgres.port}. To use them:")
        print(f"  {use_command(services)}\nCtrl-C stops them, and keeps their data.", flush=True)
        while True:
            time.sleep(0.5)
            services.check()


def use_command(services: LocalServices) -> str:
    return f"set -a; . {shlex.quote(str(services.env_file))}; set +a"
