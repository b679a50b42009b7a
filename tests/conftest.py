import os
from contextlib import ExitStack, contextmanager

import pytest

from regimewatch.console.runtime import tune_process
from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices
from regimewatch.schemas.errors import ServiceError
from tests.support import PUMPS, SHOP, pump_readings, scan, shop_events


def pytest_configure():
    """Tests share the cores, so threads would only wait for each other. xdist's workers inherit the setting."""
    tune_process()


@contextmanager
def _required_in_ci():
    try:
        yield
    except ServiceError as error:
        if os.environ.get("CI"):
            pytest.fail(str(error), pytrace=False)
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def services(request):
    """The plugin's Kafka and Postgres, shared by the whole run: use names of your own."""
    with _required_in_ci():
        return request.getfixturevalue("regimewatch_services")


@pytest.fixture(scope="session")
def local_services(services, tmp_path_factory):
    """Services that a test may stop, if it starts them again."""
    if isinstance(services, LocalServices):
        yield services
    else:
        with _required_in_ci(), LocalServices(tmp_path_factory.mktemp("services")) as local:
            yield local


@pytest.fixture(scope="session")
def compiled_kernels():
    """A worker that spends a minute compiling would find the test's keys silent by the wall clock."""
    scan(SHOP, shop_events())
    scan(PUMPS, pump_readings())


@pytest.fixture
def pipeline(request, tmp_path, compiled_kernels):
    """Makes a pipeline from TOML text, with no worker yet; on `local_services` if the test asks for those."""
    used = request.getfixturevalue("local_services" if "local_services" in request.fixturenames else "services")
    with ExitStack() as made:
        yield lambda config, **options: made.enter_context(
            Pipeline(used.brokers, used.database_url, config, tmp_path, **options)
        )
