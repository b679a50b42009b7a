"""The examples in the docs, run."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import msgspec
import psycopg
import pytest
import typer

from benchmarks.pictures import METHODS, opening_example
from docs import generate
from regimewatch.console import cli
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas import config
from regimewatch.schemas.json_schema import message_schema
from regimewatch.testing import check_detector
from tests.agents.stages.delivery.receivers import StandIn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
GUIDES = [ROOT / "docs/guides" / f"{name}.md" for name in ("your-data", "tuning", "paging", "production", "python")]


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def leads_somewhere(page, path, anchor):
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_lead_somewhere():
    links = [
        (page, *link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text())
    ]
    assert links
    assert [link for link in links if not leads_somewhere(*link)] == []


def test_the_generated_tables_are_up_to_date():
    texts = {page.name: page.read_text() for page in generate.PAGES}
    assert [name for name, text in texts.items() if generate.up_to_date(text) != text] == [], "python -m docs.generate"
    assert [part for part in generate.PARTS if f"generated: {part} " not in "".join(texts.values())] == []


def test_the_first_pages_read_in_a_quarter_of_an_hour():
    assert set(GUIDES) == set((ROOT / "docs/guides").iterdir())
    assert sum(len(page.read_text().split()) for page in (ROOT / "README.md", TUTORIAL, *GUIDES)) <= 4000


def test_commands_that_the_text_names_exist_with_their_options():
    commands = typer.main.get_command(cli.app).commands
    named = [each.split() for page in PAGES for each in re.findall(r"`regimewatch ([a-z][^`]*)`", page.read_text())]
    assert named
    for name, *words in named:
        options = {flag for each in commands[name].params for flag in (*each.opts, *each.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= options, name


def test_configurations_are_valid():
    whole = [block for block in blocks("toml") if re.search('kind = "(events|sensors)"', block)]
    assert whole
    for block in whole:
        assert [Plan.of(name, stream) for name, stream in config.parse(block).streams.items()]


def test_the_contributors_guide_names_files_that_exist():
    paths = re.findall(r"`((?:agents|pipeline|schemas|tests)/[\w/.]+)`", (ROOT / "CONTRIBUTING.md").read_text())
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_guides_detector_passes_the_check():
    (code,), names = blocks("python", [ROOT / "CONTRIBUTING.md"]), {}
    exec(code, names)
    check_detector(names["Swing"])


def test_the_python_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/regimewatch.toml", tmp_path)
    for code in blocks("python", [GUIDES[-1], ROOT / "docs/python.md"]):
        exec(code, {"__name__": "example"})
    assert "Alert(" in capsys.readouterr().out


@pytest.mark.parametrize("method", METHODS)
def test_each_methods_page_opens_with_an_example_that_draws_its_picture(method, capsys):
    exec(code := opening_example(method), names := {})
    assert len(code.splitlines()) <= 10
    assert names["figure"].data
    printed = capsys.readouterr().out
    assert all(each in printed for each in re.findall(r"^print.*  # ([^,\n]+)", code, re.MULTILINE))


def test_messages_fit_the_schema():
    examples = blocks("json", [ROOT / "docs/messages.md"])
    assert examples
    for example in examples:
        jsonschema.validate(json.loads(example), message_schema())


@pytest.mark.integration
def test_the_producer_the_subscriber_and_the_queries(pipeline, services):
    live, env = pipeline(ROOT / "examples/regimewatch.toml"), os.environ | services.env
    subprocess.run([sys.executable, ROOT / "examples/producer.py", live.topic()], env=env, check=True)
    live.drain()
    assert live.alerts()

    command = [sys.executable, ROOT / "examples/subscriber.py", live.config.topic("alerts")]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as subscriber:
        line = subscriber.stdout.readline()
        subscriber.terminate()
    assert re.match(r"(warning|critical) doors hq .*result=denied", line)

    queries = blocks("sql", [ROOT / "docs/sql.md"])
    assert queries
    for query in queries:
        assert live.query(query), query


def merged(tables, changes):
    return tables | {
        name: merged(tables.get(name, {}), value) if isinstance(value, dict) else value
        for name, value in changes.items()
    }


@pytest.mark.integration
def test_a_reader_can_follow_the_tutorial_and_the_guides(services, compiled_kernels, tmp_path):
    env = os.environ | services.env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(script):
        done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, f"{script}{done.stdout}{done.stderr}"
        return done.stdout

    printed = run("".join(blocks("sh", [TUTORIAL])))
    assert [each.strip() in printed for each in blocks("text", [TUTORIAL])] == [True, True], printed

    with psycopg.connect(services.database_url) as database:
        ids = database.execute("SELECT alert_id, incident_id FROM regimewatch.incident_alerts").fetchone()
    with StandIn() as slack:
        env |= {"ALERT": ids[0], "INCIDENT": ids[1], "SLACK_WEBHOOK_URL": slack.url}
        file = tmp_path / "regimewatch.toml"
        for language, block in re.findall(r"```(sh|toml)\n(.*?)```", "".join(map(Path.read_text, GUIDES)), re.DOTALL):
            if language == "sh":
                run(block)
            elif "[streams.web]" not in block:  # it is for other data
                file.write_bytes(msgspec.toml.encode(merged(tomllib.loads(file.read_text()), tomllib.loads(block))))
        assert len(slack.requests) > 1  # the test message, and the replay's incident

    (tmp_path / "test_pumps.py").write_text(blocks("python", GUIDES)[-1])
    assert "1 passed" in run("pytest -q --regimewatch-services=local")
