"""The examples in the docs, run."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

from benchmarks.pictures import METHODS, opening_example
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas import config
from regimewatch.schemas.json_schema import message_schema
from regimewatch.testing import check_detector

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_configurations_are_valid():
    whole = [block for block in blocks("toml") if "kind = " in block]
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
    for code in blocks("python", [ROOT / "docs/python.md"]):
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


@pytest.mark.integration
def test_the_tutorial_prints_what_it_says(services, tmp_path):
    page = [ROOT / "docs/tutorial.md"]
    env = os.environ | services.env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "".join(blocks("sh", page))
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert [each.strip() in done.stdout for each in blocks("text", page)] == [True, True], done.stdout
