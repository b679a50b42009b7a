import os

import pytest

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices
from regimewatch.schemas.errors import ServiceError


@pytest.fixture(scope="session")
def services(tmp_path_factory):
    """Real Kafka and Postgres, shared by the whole run: use names of your own, and restart whatever you stop."""
    local = LocalServices(tmp_path_factory.mktemp("services"))
    try:
        local.start()
    except ServiceError as error:
        if os.environ.get("CI"):
            pytest.fail(str(error), pytrace=False)
        pytest.skip(str(error))
    yield local
    local.stop()


@pytest.fixture
def pipeline(services, tmp_path):
    """Makes a pipeline from TOML text, with no worker yet."""
    made = []

    def make(config, **options):
        made.append(Pipeline(services.brokers, services.database_url, config, tmp_path, **options))
        return made[-1]

    yield make
    for each in made:
        each.stop()
