import re
from datetime import UTC, date, datetime, timedelta

import pytest

from regimewatch.console import demo, demo_data
from regimewatch.console.demo_context import Context
from regimewatch.console.demo_report import report
from regimewatch.schemas import config
from regimewatch.schemas.errors import ServiceError
from regimewatch.schemas.messages import Alert, Reason
from tests.support import regimewatch


def findings(lines):
    return [line for line in lines if line.startswith("  ") and " usually " in line]


def assert_fits_a_screen(lines):
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100


@pytest.fixture
def context(tmp_path):
    """Of January 2013. Each row is a day, an airport, and an hour's temp, precip, visib and wind_gust."""
    rows = [
        "1,JFK,50,0.3,10,NA",
        "1,LGA,50,0.3,10,38",
        "2,JFK,50,0.3,10,NA",
        "2,JFK,50,0.4,10,NA",
        "3,JFK,30,0.5,10,NA",
    ]
    rows += [*["4,JFK,NA,0,0.5,NA"] * 3, "5,JFK,50,0,10,NA", "5,JFK,50,0,10,45"]
    path = tmp_path / "weather.csv"
    path.write_text("year,month,day,origin,temp,precip,visib,wind_gust\n" + "".join(f"2013,1,{row}\n" for row in rows))
    return Context(path)


@pytest.mark.parametrize(
    ("first", "last", "words"),
    [
        (1, 1, ""),
        (1, 2, "storm, 0.7 in"),
        (3, 5, "winter storm, 0.5 in"),
        (4, 5, "poor visibility, 3 h"),
        (5, 5, "gusts of 45 mph"),
        (6, 9, ""),
    ],
)
def test_only_the_weather_makes_a_storm(context, first, last, words):
    assert context.of(date(2013, 1, first), date(2013, 1, last)) == words


def test_the_report_shows_the_worst_alerts_and_counts_the_rest(context):
    def alert(day):
        start = datetime(2013, 1, day, 5, tzinfo=UTC)
        end = start + timedelta(days=2)
        times = {"started_at": start, "raised_at": end, "ended_at": end}
        reason = Reason("dest", "x", 9, 1, "dest=x rose" + " and rose" * 20)
        found = {"severity": "warning", "score": day, "detectors": [], "reasons": [reason]}
        return Alert(stream="flights", key="", id=str(day), status="resolved", resolution="accepted", **times, **found)

    lines = list(report(config.parse(demo_data.CONFIG), [alert(day) for day in range(1, 32)], context))
    assert_fits_a_screen(lines)
    rows = [re.split("  +", line.strip()) for line in lines if "dest=x" in line]
    assert [row[0] for row in rows] == [*(f"Jan {day}-{day + 1}" for day in range(20, 31)), "Jan 31-Feb 1"]
    assert {row[2] for row in rows} == {"accepted"}
    assert "  and 19 milder ones" in lines


@pytest.mark.integration
@pytest.mark.usefixtures("services")
def test_the_demo_finds_the_blizzard_with_services_and_without(tmp_path, tmp_path_factory, monkeypatch, capsys):
    # A first run, in which numba says what the worker loads and what it compiles.
    numba = {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("kernels")), "NUMBA_DEBUG_CACHE": "1"}
    done = regimewatch("demo", cwd=tmp_path, env=numba, timeout=600)
    assert done.returncode == 0, done.stderr
    lines = [line for line in done.stdout.splitlines() if not line.startswith("[cache]")]
    assert_fits_a_screen(lines)
    assert "336,776 departures" in done.stdout
    assert any(re.match(r"  Feb 8.*status=cancelled.*recovered +the February blizzard", line) for line in lines)
    stored = re.findall(r"^  flights +\w+ +(\d+)$", done.stdout.split("The history is in Postgres")[1], re.MULTILINE)
    assert f"The flights raised {sum(map(int, stored))} alerts" in done.stdout
    assert list(tmp_path.iterdir()) == []

    assert "[cache] data loaded" in done.stdout
    assert "[cache] data saved" not in done.stdout, "The worker compiled a kernel that the samples do not reach."

    def refuse(_):
        raise ServiceError("There is no Java.")

    monkeypatch.setattr(demo.LocalServices, "start", refuse)
    demo.run_demo(keep=False)
    fallback = capsys.readouterr().out
    assert "There is no Java.\nSo this run uses neither" in fallback
    assert_fits_a_screen(fallback.splitlines())
    assert findings(fallback.splitlines()) == findings(lines)
