"""Takes a few records through a live worker of the installed package. `make test-install` runs it."""

import subprocess
import sys
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from regimewatch.console import demo_data
from regimewatch.deploy import harness
from regimewatch.deploy.local import LocalServices
from regimewatch.testing import sample_readings

COMMAND = Path(sys.prefix, "bin", "regimewatch")
CONFIG = """
[kafka]
shards = 1

[streams.doors]
kind = "events"
time = "time"
attributes = ["result"]
window = "1m"

[streams.pumps]
kind = "sensors"
time = "time"
channels = ["pressure"]
window = "1m"
slot = "1s"
"""
START = 1_709_251_200
MINUTES, FAULTY = 50, range(45, 50)


def swipes():
    for second in range(60 * MINUTES):
        yield {"time": START + second, "result": "denied" if second // 60 in FAULTY else "granted"}


def readings():
    for second in range(60 * MINUTES):
        yield {"time": START + second, "pressure": (50 if second // 60 in FAULTY else 5) + second % 7 / 10}


def check_that_a_first_scan_compiles_nothing():
    sample_readings().write_csv("pumps.csv")
    done = subprocess.run(
        [COMMAND, "scan", "pumps.csv", "--report", "pumps.html"], check=True, capture_output=True, text=True
    )
    assert "pump-2" in done.stdout
    assert "plotly.js v" in Path("pumps.html").read_text()
    assert "Compiling" not in done.stderr, "The wheel lacks its kernels."


def main():
    assert Path(harness.__file__).is_relative_to(sys.prefix), "This is the checkout, not an installed wheel."
    print(*(f"{name} {version(name)}" for name in ("faust-streaming", "aiokafka", "numba", "numpy")), sep=", ")
    subprocess.run([COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
    check_that_a_first_scan_compiles_nothing()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalServices(Path(folder, "services")) as services,
        harness.Pipeline(services.brokers, services.database_url, CONFIG, Path(folder), partitions=1) as live,
    ):
        live.produce(swipes(), "doors")
        live.produce(readings(), "pumps")
        live.drain(timeout=300)
        assert {alert["stream"] for alert in live.alerts()} == {"doors", "pumps"}
        assert {row["stream"] for row in live.query("SELECT stream FROM alerts")} == {"doors", "pumps"}
    assert not any(map(find_spec, ("pandas", "plotly"))), "A plain install has grown."
    assert "origin" in demo_data.write_files(Path(tempfile.mkdtemp(dir=".")))["weather"].read_text()
    print("The installed worker raised both alerts.")


if __name__ == "__main__":
    main()
