"""Detectors by name. Other packages add theirs under the entry point group `regimewatch.detectors`."""

from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, cast

from regimewatch.pipeline.detectors.protocol import Detector
from regimewatch.schemas.errors import ConfigError, suggest
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

# Imported when first used, since some are slow to import.
BUILT_IN = {
    "compblast": "compblast:CompBlast",
    "rate": "rate:Rate",
}
DEFAULTS = {
    "events": ("compblast", "rate"),
}


@dataclass(frozen=True, slots=True)
class Choice:
    name: str
    detector: type[Detector]
    options: Any


def choose(name: str, stream: Stream) -> list[Choice]:
    """A stream's detectors, with their options checked."""
    choices = []
    for each, table in (stream.detectors or {each: {} for each in DEFAULTS[stream.kind]}).items():
        where = f"streams.{name}.detectors.{each}"
        detector = _find(each, where)
        if stream.kind not in detector.kinds:
            raise ConfigError(f"{where}: it takes {' or '.join(detector.kinds)}, not {stream.kind}. Remove it.")
        choices.append(Choice(each, detector, convert(table, detector.Options, where)))
    return sorted(choices, key=lambda choice: choice.name)


def _find(name: str, where: str) -> type[Detector]:
    if name in BUILT_IN:
        module, _, member = BUILT_IN[name].partition(":")
        return cast(type[Detector], getattr(import_module(f"{__package__}.{module}"), member))
    others = entry_points(group="regimewatch.detectors")
    if name not in others.names:
        raise ConfigError(f"{where}: there is no such detector. {suggest(name, [*BUILT_IN, *others.names])}")
    return cast(type[Detector], others[name].load())
