"""Detectors by name. Other packages add theirs under the entry point group `regimewatch.detectors`."""

from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, cast

from regimewatch.pipeline.detectors.plugins import blame, guarded
from regimewatch.pipeline.detectors.protocol import Detector
from regimewatch.schemas.errors import ConfigError, suggest
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_GROUP = "regimewatch.detectors"

# By kind of stream. Each is imported when first used, since some are slow to import.
BUILT_IN = {
    "events": {
        "compblast": "compblast:CompBlast",
        "rate": "counts.rate:Rate",
        "slices": "counts.slices:Slices",
    },
    "sensors": {
        "itime": "itime:Itime",
        "mfad": "mfad:Mfad",
        "modes": "modes:Modes",
        "shapelets": "shapelets:Shapelets",
        "signal": "signal:Signal",
        "ufekt": "ufekt:Ufekt",
    },
}
DEFAULTS = {
    "events": ("compblast", "rate", "slices"),
    "sensors": ("modes", "signal"),
}
FORMER_NAMES = {"sensors": {"compblast": "modes"}}
"""By kind of stream. A detector that is configured under a former name also reports under it."""


@dataclass(frozen=True, slots=True)
class DetectorSpec:
    """A detector as a stream configures it. Each key makes its own model from this."""

    name: str
    detector: type[Detector]
    options: Any

    @property
    def trained(self) -> bool:
        return hasattr(self.detector, "prepare")

    @property
    def follows_causes(self) -> bool:
        """Whether it is a `FollowsCauses`."""
        return hasattr(self.detector, "follow")

    @property
    def supersedes(self) -> tuple[str, ...]:
        return getattr(self.detector, "supersedes", ())


def choose(name: str, stream: Stream) -> list[DetectorSpec]:
    """A stream's detectors, with their options checked."""
    specs = []
    for each, table in (stream.detectors or {each: {} for each in DEFAULTS[stream.kind]}).items():
        where = f"streams.{name}.detectors.{each}"
        detector = _find(each, stream.kind, where)
        if (present := present_name(each, stream.kind)) != each and present in stream.detectors:
            raise ConfigError(f"{where}: it is the former name of `{present}`, which is also given. Keep one of them.")
        specs.append(DetectorSpec(each, detector, convert(table, detector.Options, where)))
    return sorted(specs, key=lambda spec: present_name(spec.name, stream.kind))


def present_name(name: str, kind: str) -> str:
    return FORMER_NAMES.get(kind, {}).get(name, name)


def find(name: str) -> list[type[Detector]]:
    """The detectors of that name, for any kind of stream."""
    kinds = [kind for kind, names in BUILT_IN.items() if name in names]
    return [_find(name, kind, name) for kind in kinds] or [
        _plugin(name, name, [*BUILT_IN["events"], *BUILT_IN["sensors"]])
    ]


def _find(name: str, kind: str, where: str) -> type[Detector]:
    if path := BUILT_IN[kind].get(present_name(name, kind)):
        module, _, member = path.partition(":")
        return cast(type[Detector], getattr(import_module(f"{__package__}.{module}"), member))
    is_for_other_kind = (
        any(name in names for names in BUILT_IN.values()) and name not in entry_points(group=_GROUP).names
    )
    if is_for_other_kind or kind not in (detector := _plugin(name, where, BUILT_IN[kind])).kinds:
        raise ConfigError(f"{where}: it does not take {kind}. Choose from: {', '.join(BUILT_IN[kind])}.")
    return detector


def _plugin(name: str, where: str, built_in: Iterable[str]) -> type[Detector]:
    installed = entry_points(group=_GROUP)
    if name not in installed.names:
        raise ConfigError(f"{where}: there is no such detector. {suggest(name, [*built_in, *installed.names])}")
    with blame(name, f"the import of {installed[name].value}"):
        return guarded(name, installed[name].load())
