import secrets

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from regimewatch.agents.store.database import Database
from regimewatch.schemas import config, tables
from regimewatch.schemas.errors import StateError
from tests.support import SHOP

pytestmark = pytest.mark.integration


@pytest.fixture
def database(services, monkeypatch):
    monkeypatch.setenv("REGIMEWATCH_DATABASE_URL", services.database_url)
    database = Database(config.parse(f'name = "Odd-name.{secrets.token_hex(3)}"' + SHOP))
    with database.exclusively() as connection:
        database.migrate(connection)
    yield database
    database.close()


def test_the_migrations_build_the_declared_tables(database):
    with database.transaction() as connection:
        connection.exec_driver_sql(f'SET LOCAL search_path = "{database.schema}"')
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
        assert connection.exec_driver_sql("TABLE alembic_version").scalar() == tables.REVISION


def test_a_newer_schema_is_refused(database):
    with database.transaction() as connection:
        connection.exec_driver_sql(f"""UPDATE "{database.schema}".alembic_version SET version_num = '9999'""")
        with pytest.raises(StateError, match="newer Regimewatch"):
            database.migrate(connection)
