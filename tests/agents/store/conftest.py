import secrets
from contextlib import closing

import pytest

from regimewatch.agents.store.database import Database
from regimewatch.schemas import config
from tests.pipeline.meters import METERS


@pytest.fixture
def database(services):
    """An empty schema of its own."""
    settings = config.parse(f'name = "test_{secrets.token_hex(5)}"\n{METERS}')
    settings.postgres.url = services.database_url
    with closing(Database(settings)) as database:
        with database.exclusively() as connection:
            database.migrate(connection)
        yield database
