"""Rewrites the parts of the manual that come from the code: python -m docs.generate

A page marks such a part with `<!-- generated: NAME -->` and `<!-- end -->`. A test fails if one is out of date.
"""

import ast
import inspect
import json
import re
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

import msgspec
import typer
from prometheus_client.metrics import MetricWrapperBase

from regimewatch.agents.observability import metrics
from regimewatch.console import cli
from regimewatch.pipeline.detectors import registry
from regimewatch.schemas.config import Config
from regimewatch.schemas.connections import Kafka, Postgres
from regimewatch.schemas.durations import Duration, spell
from regimewatch.schemas.receivers import Receiver
from regimewatch.schemas.rules import Rule
from regimewatch.schemas.streams import UNSET, Mute, Stream

PAGES = sorted(Path(__file__).parent.glob("*.md"))
_PART = re.compile(r"(<!-- generated: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_OWN_TABLES = {Config: ("kafka", "postgres", "delivery", "streams")}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def default_of(field):
    value = field.default
    if value is UNSET or value is msgspec.NODEFAULT or value in (None, ""):
        return ""
    return f"`{json.dumps(spell(value) if isinstance(value, Duration) else value)}`"


def choices_of(kind):
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for each in get_args(kind) for choice in choices_of(each)]


def row(field, meaning):
    choices = [f'`"{each}"`' for each in choices_of(field.type)]
    listed = f" One of {', '.join(choices)}." if len(choices) > 1 else ""
    return [f"`{field.encode_name}`", default_of(field), meaning + listed]


def settings(struct):
    """Each is described by the docstring under its field."""
    (definition,) = ast.parse(inspect.getsource(struct)).body
    meanings = {
        field.target.id: " ".join(text.value.value.split())
        for field, text in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    fields = [each for each in msgspec.structs.fields(struct) if each.name not in _OWN_TABLES.get(struct, ())]
    return table(["Setting", "Default", "Meaning"], [row(each, meanings[each.name]) for each in fields])


def options(detector):
    """Each is described in its annotation."""
    struct = registry.find(detector)[0].Options
    rows = [row(each, each.type.__metadata__[-1].description) for each in msgspec.structs.fields(struct)]
    return table(["Option", "Default", "Meaning"], rows)


def commands():
    sections = []
    for name, command in typer.main.get_command(cli.app).commands.items():
        arguments = [each.metavar for each in command.params if each.param_type_name == "argument"]
        # The page says once what --config and --stream do.
        common = {"config"} if name == "init" else {"config", "stream"}
        rows = [parameter(each) for each in command.params if each.help and each.name not in common]
        arguments += ["[--stream NAME]" for each in command.params if each.name == "stream"]
        listed = f"\n{table(['Takes', 'Meaning'], rows)}" if rows else ""
        sections.append(f"## {name}\n\n`regimewatch {' '.join([name, *arguments])}`\n\n{command.help}\n{listed}")
    return "\n".join(sections)


def parameter(each):
    if each.param_type_name == "argument":
        return [f"`{each.metavar}`", each.help]
    if each.is_flag:
        return [f"`{'`, `'.join([*each.opts, *each.secondary_opts])}`", each.help + variable_of(each)]
    default = "" if each.default is None else f" The default is `{each.default}`."
    return [f"`{each.opts[0]} {each.metavar or each.name.upper()}`", each.help + default + variable_of(each)]


def variable_of(option):
    return f" `{option.envvar}` sets it too." if option.envvar else ""


def metric_rows():
    for metric in vars(metrics).values():
        if isinstance(metric, MetricWrapperBase):
            (family,) = metric.describe()
            name = family.name + "_total" * (family.type == "counter")
            yield [f"`{name}`", ", ".join(metric._labelnames), family.documentation]


PARTS = {
    "commands": commands,
    "metrics": lambda: table(["Metric", "Labels", "Meaning"], metric_rows()),
    **{each.__name__: partial(settings, each) for each in (Config, Kafka, Postgres, Stream, Rule, Mute, Receiver)},
    **{name: partial(options, name) for names in registry.BUILT_IN.values() for name in names},
}


def up_to_date(text):
    return _PART.sub(lambda found: found[1] + PARTS[found[2]]() + found[3], text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page.read_text()))
