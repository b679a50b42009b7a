import json
import signal
import subprocess
import sys
import time
from importlib.metadata import version

import psycopg
import pytest
from confluent_kafka.admin import AdminClient

from regimewatch.deploy.ports import free_port
from tests.agents.checks import assert_equals_scan
from tests.support import SHOP, by_key, regimewatch, scan, shop_events, write_jsonl

EVENTS = shop_events()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "regimewatch.toml").write_text(SHOP)
    lines = ["time,site,page,status", *(",".join(event.values()) for event in reversed(EVENTS)), "soon,north,a,b", "x"]
    (tmp_path / "shop.csv").write_text("\n".join(lines))
    return tmp_path


def test_scan_prints_a_summary(folder):
    done = regimewatch("scan", "shop.csv", cwd=folder)
    assert (done.returncode, done.stdout.split(".")[0]) == (0, "shop: 16,002 records, 1 key, 80 windows")
    for text in ("3 regimes, 4 shifts", "2024-03-01 00:45", "usually", "bad_time: 1 (line 16002)", "bad_row: 1"):
        assert text in done.stdout


def test_scan_needs_no_configuration_reads_standard_input_and_can_fail_on_an_alert(folder):
    (folder / "regimewatch.toml").unlink()
    done = regimewatch("scan", "-", "--fail-on-alert", cwd=folder, input=(folder / "shop.csv").read_text())
    assert (done.returncode, done.stdout.partition(",")[0]) == (3, "stdin: 16")
    assert "as `regimewatch init` would choose: events with page, status" in done.stderr
    assert "01 Mar 2024 01:19:59" in done.stderr


def test_scan_of_several_files_names_the_one_with_a_bad_line(folder):
    write_jsonl(folder / "quiet.jsonl", EVENTS[:100])
    (folder / "bad.csv").write_text("time,site,page,status\nsoon,north,a,b\n")
    done = regimewatch("scan", "quiet.jsonl", "bad.csv", "--fail-on-alert", cwd=folder)
    assert (done.returncode, "101 records" in done.stdout, "bad_time: 1 (line 2 of bad.csv)" in done.stdout) == (
        0,
        True,
        True,
    )


def test_manners(folder):
    assert regimewatch("--version", cwd=folder).stdout == f"regimewatch {version('regimewatch')}\n"
    assert "Did you mean 'scan'" in regimewatch("scna", cwd=folder).stderr
    assert "--jsonl" in regimewatch("scan", "shop.csv", "--jsnl", cwd=folder).stderr
    asked = {"_REGIMEWATCH_COMPLETE": "complete_bash", "COMP_WORDS": "regimewatch sn", "COMP_CWORD": "1"}
    assert regimewatch(cwd=folder, env=asked).stdout == "snooze\n"


def test_csv_and_json_lines_give_the_same_messages(folder):
    write_jsonl(folder / "shop.jsonl", EVENTS)
    runs = [regimewatch("scan", name, "--jsonl", "--scores", cwd=folder) for name in ("shop.csv", "shop.jsonl")]
    assert runs[0].stdout == runs[1].stdout
    assert by_key(map(json.loads, runs[0].stdout.splitlines())) == by_key(scan(SHOP, EVENTS, scores=True))
    assert "2 records could not be used" in runs[0].stderr


def test_text_from_devices_cannot_drive_the_terminal(folder):
    write_jsonl(folder / "odd.jsonl", [event | {"site": "\x1b[2J[red]"} for event in EVENTS[:500]])
    output = regimewatch("scan", "odd.jsonl", cwd=folder).stdout
    assert "\\x1b[2J[red]" in output
    assert "still warming up, and can raise no alert for 27 more windows (27m" in output


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("scan nothing.csv", 1, "There is no file nothing.csv"),
        ("scan shop.csv -c other.toml", 1, "There is no configuration at other.toml"),
        ("scan shop.csv --stream shpo", 2, "Did you mean 'shop'"),
        ("scan", 2, "FILE"),
        ("send shop.csv --speed 0", 2, "--speed"),
        ("send shop.csv", 1, "Cannot reach Kafka"),
        ("run", 1, "Cannot use Postgres"),
    ],
)
def test_a_failure_is_one_clear_message(folder, arguments, status, message):
    nowhere = f"127.0.0.1:{free_port()}"
    env = {"REGIMEWATCH_BROKERS": nowhere, "REGIMEWATCH_DATABASE_URL": f"postgresql://me:hunter2@{nowhere}/db"}
    done = regimewatch(*arguments.split(), cwd=folder, env=env)
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr
    assert not any(word in done.stderr for word in ("Traceback", "hunter2"))


@pytest.mark.integration
def test_send_run_and_tail(folder, pipeline):
    live, expected = pipeline(SHOP), scan(SHOP, EVENTS)
    assert "Sent 16,002 records" in live.command("send", "shop.csv").stdout
    assert live.command("run", "--drain").returncode == 0
    assert_equals_scan(live, expected)
    assert sorted(letter["cause"] for letter in live.dead_letters()) == ["bad_json", "bad_time"]

    tailed = live.command("tail", "--from-start", "--no-follow", "--jsonl").stdout
    assert by_key(map(json.loads, tailed.splitlines())) == by_key(expected)
    assert "2024-03-01T00:45:00Z  shop/north  new regime 2: " in live.command("tail", "--no-follow").stdout


@pytest.mark.integration
def test_check_says_what_is_wrong_and_where_filters_as_in_a_scan(pipeline):
    toml = SHOP.replace('key = "site"', 'key = ["site", "till"]\nwhere = { till = 1 }')
    events = [event | {"till": 1 + at % 2} for at, event in enumerate(EVENTS[:1000])]
    live = pipeline(toml)
    live.produce(events)
    done = live.command("check")
    assert (done.returncode, "A worker will make the tables" in done.stdout) == (0, True), done.stdout
    assert not live.query("SELECT FROM pg_namespace WHERE nspname = %s", [live.name])

    live.drain()
    assert_equals_scan(live, scan(toml, events))
    ledger = json.loads(live.command("status", "--json").stdout)["streams"]["shop"]["ledger"]
    assert (ledger["used"], ledger["filtered"], live.dead_letters()) == (500, 500, [])

    live.configure(toml.replace('time = "time"', 'time = "tiem"').replace('"till"]', '"page"]'))
    done = live.command("check")
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["ok", "ok", "WRONG", "WRONG"]
    assert (done.returncode, "Did you mean 'time'" in done.stdout, "stored models" in done.stdout) == (1, True, True)


def test_check_goes_on_after_a_service_that_is_away(folder):
    nowhere = f"127.0.0.1:{free_port()}"
    env = {"REGIMEWATCH_BROKERS": nowhere, "REGIMEWATCH_DATABASE_URL": f"postgresql://me:hunter2@{nowhere}/db"}
    done = regimewatch("check", cwd=folder, env=env)
    assert [line.split()[:2] for line in done.stdout.splitlines()] == [
        ["ok", "Stream"],
        ["WRONG", "Kafka:"],
        ["WRONG", "Postgres:"],
    ]
    assert (done.returncode, "hunter2" in done.stdout + done.stderr) == (1, False)


@pytest.mark.integration
@pytest.mark.usefixtures("services")
def test_up_serves_until_signalled(tmp_path):
    with subprocess.Popen([sys.executable, "-m", "regimewatch.console", "up", "--dir", tmp_path]) as up:
        try:
            while not (tmp_path / "env").exists():
                assert up.poll() is None
                time.sleep(0.1)
            env = dict(line.split("=", 1) for line in (tmp_path / "env").read_text().splitlines())
            assert AdminClient({"bootstrap.servers": env["REGIMEWATCH_BROKERS"]}).list_topics(timeout=20).brokers
            psycopg.connect(env["REGIMEWATCH_DATABASE_URL"]).close()
        finally:
            up.send_signal(signal.SIGTERM)
    assert up.returncode == 0
    with pytest.raises(psycopg.OperationalError):
        psycopg.connect(env["REGIMEWATCH_DATABASE_URL"])
