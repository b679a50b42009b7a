import os
import shutil
from contextlib import closing

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright
from sqlalchemy import delete

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import write_results
from regimewatch.console.web.server import serving
from regimewatch.deploy.postgres import Postgres
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas import config
from regimewatch.schemas.tables import alerts
from tests.console.web import site

PATIENCE = 60_000


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    """The page needs no Kafka, and one test stops its database."""
    server = Postgres(tmp_path_factory.mktemp("page") / "postgres")
    server.start()
    yield server
    server.stop()


@pytest.fixture(scope="session")
def settings(postgres):
    parsed = config.parse(site.CONFIG)
    parsed.postgres.url = postgres.url
    return parsed


@pytest.fixture(scope="session")
def database(settings):
    with closing(Database(settings)) as database:
        site.store(database)
        yield database


@pytest.fixture
def overlapping(database):
    """Stores site.overlapping_alerts() for one test."""
    results = Results()
    results.add_changes([Change(Step.OPENED, alert, 0, 0) for alert in site.overlapping_alerts()])
    with database.transaction() as connection:
        write_results(database, connection, "shop", results)
    yield results
    with database.transaction() as connection:
        connection.execute(delete(alerts).where(alerts.c.id.in_([each.id for each in results.messages])))


@pytest.fixture(scope="module")
def url(settings, database):
    with serving(settings) as address:
        yield address


@pytest.fixture(scope="module")
def client(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no chromium on PATH.")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def errors():
    found = []
    yield found
    assert found == []


@pytest.fixture
def page(browser, errors):
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        yield page
