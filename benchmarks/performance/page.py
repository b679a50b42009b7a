"""How long each view of the page takes, with many keys and score rows in real Postgres. The rows are synthetic."""

import argparse
import shutil
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
from playwright.sync_api import sync_playwright
from sqlalchemy import func, select

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.partitions import Partitioner
from regimewatch.agents.store.windows import write_windows
from regimewatch.console.web.server import serving
from regimewatch.deploy.postgres import Postgres
from regimewatch.pipeline.engine.log import PAGE_KEYS
from regimewatch.pipeline.engine.results import Results, ScoredRuns
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas import config
from regimewatch.schemas.durations import DAY, MINUTE
from regimewatch.schemas.tables import bulk_scores, bulk_windows

CHANNELS = [f"c{number}" for number in range(8)]
CONFIG = f'[streams.fleet]\nkind = "sensors"\ntime = "t"\nkey = "d"\nchannels = {CHANNELS}\nwindow = "1m"\nslot = "10s"'
END = 1_700_000_040
LONG = 43_200  # windows of the key d0, and of the others of its page: 30 days

# Rows go in by time, as a worker writes them, so each key's are scattered over the table.
FILL = """
SET LOCAL search_path = regimewatch;
SET LOCAL maintenance_work_mem = '1GB';
CREATE FUNCTION ago(n int) RETURNS timestamptz IMMUTABLE LANGUAGE sql AS 'SELECT to_timestamp({end} - 60 * n)';
CREATE TEMP TABLE keys ON COMMIT DROP AS SELECT n, 'd' || n AS key FROM generate_series(0, {keys} - 1) n;
INSERT INTO checkpoints SELECT 'fleet', key, mod(n, 8), {end}000000, 0, {windows}, true, 0, repeat('x', 200)::bytea FROM keys;
INSERT INTO regimes SELECT 'fleet', key, r, NULL, ago({windows}), ago(0), 30 / r FROM keys, generate_series(1, 2) r;
INSERT INTO regime_history SELECT 'fleet', key, 1 + mod(s, 2), ago(10 * s + 10), CASE WHEN s > 0 THEN ago(10 * s) END, '[]'
    FROM keys, generate_series(0, 2) s;
INSERT INTO regime_components SELECT 'fleet', key, r, 0, 1, 'c' || c, 'about 50', 1
    FROM keys, generate_series(1, 2) r, generate_series(0, 1) c;
INSERT INTO alerts SELECT 'a' || n || '-' || a, 'fleet', key, CASE WHEN a = 0 AND mod(n, 20) = 0 THEN 'open' ELSE 'resolved' END,
    ago(20 * a + 5), ago(20 * a + 4), ago(20 * a + 2), 'warning', 1 + random(), '{{signal}}',
    '[{{"field": "c0", "value": null, "observed": 70, "expected": 50, "text": "c0 is 70, usually 50"}}]', '{{}}'
    FROM keys, generate_series(0, 1) a WHERE mod(n, 2) = 0;
INSERT INTO incidents SELECT 'i' || id, stream, status, severity, score, started_at, raised_at, ended_at, NULL, reasons, 1,
    ARRAY[key], NULL, NULL, 1, id FROM alerts;
INSERT INTO incident_alerts SELECT id, stream, 'i' || id, key FROM alerts;
-- One storm on every key.
INSERT INTO alerts SELECT 's' || n, 'fleet', key, 'resolved', ago(45), ago(44), ago(40), 'warning', 1 + random(), '{{signal}}',
    '[{{"field": "c1", "value": null, "observed": 30, "expected": 50, "text": "dip: c1 fell to 30, usually 50"}}]', '{{}}' FROM keys;
INSERT INTO incidents SELECT 'storm', stream, status, 'critical', score, started_at, raised_at, ended_at, NULL, reasons, {keys},
    ARRAY(SELECT key FROM keys LIMIT 100), NULL, NULL, {keys}, id FROM alerts WHERE id = 's0';
INSERT INTO incident_alerts SELECT 's' || n, 'fleet', 'storm', key FROM keys;
INSERT INTO key_places SELECT 'fleet', key, n / 64, mod(n, 64) FROM keys;
INSERT INTO bulk_scores SELECT 0, -1, d, ago(w), ago(w - 1), ARRAY(SELECT random() FROM generate_series(w, w + 63))
    FROM generate_series({long}, {windows} + 1, -1) w, unnest('{{signal,modes}}'::text[]) d;
INSERT INTO bulk_scores SELECT page, -1, d, ago(w), ago(w - 1), ARRAY(SELECT random() FROM generate_series(w, w + 63))
    FROM generate_series({windows}, 1, -1) w,
    LATERAL (SELECT * FROM generate_series(0, ({keys} - 1) / 64) page, unnest('{{signal,modes}}'::text[]) d WHERE w > 0 OFFSET 0) each;
ANALYZE
"""  # noqa: E501


def fill(database, keys, scores):
    with database.exclusively() as connection:
        database.migrate(connection)
        now = connection.scalar(select(func.now()))
        for table in (bulk_scores, bulk_windows):
            Partitioner(database.schema, table, DAY).ensure(connection, now)
        connection.exec_driver_sql(FILL.format(end=END, keys=keys, windows=scores // keys // 2, long=LONG))
        random, results = np.random.default_rng(0), Results()
        numbers = {f"d{n}": n for n in range(PAGE_KEYS)}
        firsts = np.arange(PAGE_KEYS + 1)
        for start in END * 10**6 - MINUTE * np.arange(7 * 1440, 0, -1):  # one by one, as a live worker keeps them
            starts = np.full(PAGE_KEYS, start)
            windows = SensorWindows(starts, starts + MINUTE, 6 * firsts, random.normal(50, 3, (6 * PAGE_KEYS, 8)))
            results.scored.append(ScoredRuns(list(numbers), firsts, windows, [], np.zeros((0, PAGE_KEYS))))
        write_windows(database, connection, config.parse(CONFIG).streams["fleet"], results, 0, numbers)
        return connection.exec_driver_sql("SELECT count(*) FROM window_scores").scalar()


def views(keys):
    """Each one's address, and the requests that it makes."""
    top = ["overview", "incidents?status=open&order=worst&limit=10"]
    found = {"overview": ("/", [*top, "keys"])}
    for name, query in (
        ("search", f"search={keys - 1}"),
        ("middle page", f"offset={keys // 2 + 25}"),
        ("last page", f"offset={keys - 25}"),
    ):
        found[f"overview, {name}"] = f"/?{query}", [*top, f"keys?{query}"]
    young = f"d{PAGE_KEYS + 2}"  # those of the first page have the long history
    for name, key, more in (("", young, ""), (", 1,000 windows", "d0", ""), (", 30 days", "d0", "&start=2023-10-15")):
        own = f"stream=fleet&key={key}"
        found[f"timeline{name}"] = f"/timeline?{own}{more}", [f"timeline?{own}{more}", f"alerts?{own}"]
    simple = {"alerts": "alerts", "alerts, worst first": "alerts?order=worst", "alert": "alerts/a0-0"}
    simple["regime"] = "regime?stream=fleet&key=d2&regime=2"
    simple |= {"incidents": "incidents", "incidents, worst first": "incidents?order=worst"}
    simple["incidents, search"] = f"incidents?search={keys - 2}"
    found["incident on every key"] = "/incidents/storm", ["incidents/storm", "alerts?incident=storm&order=worst"]
    found["fleet"] = "/fleet", ["heatmap?stream=fleet"]
    return found | {name: (f"/{path}", [path]) for name, path in simple.items()}


def timed(action, *arguments):
    started = time.perf_counter()
    action(*arguments)
    return 1000 * (time.perf_counter() - started)


def measure(url, keys, repeats):
    with httpx.Client(base_url=url, trust_env=False, timeout=120) as client, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"]).new_page()

        def ask(paths):
            for path in paths:
                client.get(f"/api/{path}").raise_for_status()

        def draw(address):
            page.evaluate("to => { history.pushState(null, '', to); dispatchEvent(new Event('popstate')) }", address)
            page.wait_for_selector("main[aria-busy=false] section")

        page.goto(f"{url}/alerts")
        print(f"{'milliseconds':26}{'API median':>12}{'API worst':>12}{'drawn, median':>15}")
        for name, (address, paths) in views(keys).items():
            page.goto(f"{url}/openapi.json")  # an open view would keep asking
            answers = [timed(ask, paths) for _ in range(repeats)]
            page.goto(url + address)
            page.wait_for_selector("main[aria-busy=false] section")
            drawn = statistics.median(timed(draw, address) for _ in range(3))
            print(f"{name:26}{statistics.median(answers):12.0f}{max(answers):12.0f}{drawn:15.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100_000)
    parser.add_argument("--scores", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        postgres, settings = Postgres(Path(folder) / "postgres"), config.parse(CONFIG)
        postgres.start()
        try:
            settings.postgres.url = postgres.url
            with closing(Database(settings)) as database:
                print(f"{options.keys:,} keys, {fill(database, options.keys, options.scores):,} score rows", flush=True)
            with serving(settings) as url:
                measure(url, options.keys, options.repeats)
        finally:
            postgres.stop()


if __name__ == "__main__":
    main()
