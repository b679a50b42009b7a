"""The `regimewatch` fixture. Every pytest run in the environment loads this, so the rest is imported on first use."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from regimewatch.deploy.containers import ContainerServices
    from regimewatch.deploy.harness import Pipeline
    from regimewatch.deploy.local import LocalServices

_FILE = "regimewatch.toml"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("regimewatch").addoption(
        "--regimewatch-services",
        choices=("auto", "containers", "local"),
        default="auto",
        help="Where Kafka and Postgres run. auto (the default): in containers if a Docker engine answers.",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "regimewatch(config=None, workers=1, partitions=1): sets up the regimewatch fixture; "
        "config is TOML text, or a path from the test's folder",
    )


@pytest.fixture(scope="session")
def regimewatch_services(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator["ContainerServices | LocalServices"]:
    """Kafka and Postgres for the whole run, with `brokers`, `database_url` and `env`."""
    from regimewatch.deploy.containers import ContainerServices, docker_trouble
    from regimewatch.deploy.local import LocalServices
    from regimewatch.schemas.errors import ServiceError

    wanted = pytestconfig.getoption("--regimewatch-services")
    trouble = "" if wanted == "local" else docker_trouble()
    if trouble and wanted == "containers":
        raise ServiceError(f"Containers were asked for, but {trouble}. Mend that, or use --regimewatch-services=local.")
    with ContainerServices() if trouble is None else LocalServices(tmp_path_factory.mktemp("services")) as services:
        yield services


@pytest.fixture
def regimewatch(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator["Pipeline"]:
    """A running pipeline with topics and tables of its own, from the test's marker or the nearest regimewatch.toml."""
    from regimewatch.deploy.harness import Pipeline

    marker = request.node.get_closest_marker("regimewatch") or pytest.mark.regimewatch.mark
    config, workers, partitions = _settings(request, *marker.args, **marker.kwargs)
    services = request.getfixturevalue("regimewatch_services")
    with Pipeline(services.brokers, services.database_url, config, tmp_path, partitions) as pipeline:
        for _ in range(workers):
            pipeline.start()
        if workers:
            pipeline.wait_until_set_up()
        yield pipeline
    print(pipeline.log(), end="")  # pytest shows it beside a failure


def _settings(
    request: pytest.FixtureRequest, config: str | Path | None = None, *, workers: int = 1, partitions: int = 1
) -> tuple[str | Path, int, int]:
    folder = request.path.parent
    root = request.config.rootpath
    if isinstance(config, str) and not config.endswith(".toml"):
        return config, workers, partitions
    above = [each for each in folder.parents if each.is_relative_to(root)]
    for file in [folder / config] if config else [each / _FILE for each in (folder, *above)]:
        if file.is_file():
            return file, workers, partitions
    missing = folder / config if config else f"{_FILE} in {folder} or above it"
    pytest.fail(f"There is no {missing}. Write one, or give the test @pytest.mark.regimewatch(config).", pytrace=False)
