"""The deployment files agree with the product."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import typer
import yaml

from regimewatch.agents.observability import metrics
from regimewatch.console.cli import app
from regimewatch.deploy.jars import KAFKA_VERSION
from regimewatch.schemas import config
from regimewatch.schemas.addresses import parse_address
from regimewatch.schemas.connections import BROKERS_VARIABLE, DATABASE_VARIABLE

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()


def load(name):
    return yaml.safe_load((ROOT / "deploy" / name).read_text())


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def listens_on(arguments):
    """The port of a command line, as the product parses it."""
    command = typer.main.get_command(app).commands[arguments[0]]
    host, port = parse_address(command.make_context(arguments[0], arguments[1:]).params["listen"])
    assert host == "0.0.0.0"
    return port


def test_the_image_holds_every_package_and_is_not_root():
    copied = {source for line in instruction("COPY") if "--from" not in line for source in line.split()[:-1]}
    assert copied >= set(PROJECT["tool"]["setuptools"]["package-dir"].values())
    assert [source for source in copied if not (ROOT / source).exists()] == []
    assert json.loads(instruction("ENTRYPOINT")[0]) == list(PROJECT["project"]["scripts"])
    assert [str(listens_on(json.loads(instruction("CMD")[0])))] == instruction("EXPOSE")
    assert int(instruction("USER")[-1].partition(":")[0]) > 0


def test_compose_joins_its_services_and_keeps_to_loopback():
    services = load("compose.yaml")["services"]
    worker, kafka = services["worker"], services["kafka"]
    assert {port.partition(":")[0] for service in services.values() for port in service["ports"]} == {"127.0.0.1"}
    assert set(worker["environment"]) == {BROKERS_VARIABLE, DATABASE_VARIABLE}
    assert f"//{worker['environment'][BROKERS_VARIABLE]}" in kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert kafka["image"].endswith(f":{KAFKA_VERSION}")
    assert worker["image"].endswith(f":{PROJECT['project']['version']}")
    default, target = re.fullmatch(r"\$\{CONFIG:-(.*)\}:(.*):ro", worker["volumes"][0]).groups()
    assert config.load(ROOT / "deploy" / default).streams
    assert target == f"{instruction('WORKDIR')[-1]}/regimewatch.toml"


def test_kubernetes_probes_the_worker_and_mounts_its_files(monkeypatch):
    (worker,) = load("kubernetes/deployment.yaml")["spec"]["template"]["spec"]["containers"]
    assert worker["ports"] == [{"name": "metrics", "containerPort": listens_on(worker["args"])}]
    assert worker["livenessProbe"]["httpGet"] == {"path": "/healthz", "port": "metrics"}
    assert worker["readinessProbe"]["httpGet"] == {"path": "/readyz", "port": "metrics"}
    assert load("kubernetes/kustomization.yaml")["images"][0]["newTag"] == PROJECT["project"]["version"]

    monkeypatch.delenv(DATABASE_VARIABLE, raising=False)
    settings = config.load(ROOT / "deploy/kubernetes/regimewatch.toml")
    mounts = {mount["name"]: mount["mountPath"] for mount in worker["volumeMounts"]}
    assert mounts["config"] == instruction("WORKDIR")[-1]
    for secret in (settings.kafka.sasl_password, settings.postgres.url):
        assert Path(secret.file).parent == Path(mounts["secrets"])


def test_the_rules_name_metrics_that_exist():
    endings = {"counter": ["_total"], "gauge": [""], "histogram": ["_bucket", "_sum", "_count"]}
    families = [family for name, metric in vars(metrics).items() if name.isupper() for family in metric.describe()]
    known = {family.name + ending for family in families for ending in endings[family.type]}
    (group,) = load("prometheus-rules.yaml")["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"regimewatch_\w+", rule["expr"])}
    assert used
    assert used - known == set()


def test_promtool_accepts_the_rules_and_they_fire():
    if not shutil.which("promtool"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no promtool on PATH.")
    for command in ("check rules deploy/prometheus-rules.yaml", "test rules tests/deploy/rules.test.yaml"):
        done = subprocess.run(["promtool", *command.split()], cwd=ROOT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
