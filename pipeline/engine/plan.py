"""What the keys of a stream have in common."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import msgspec

from regimewatch.pipeline.alerts.mutes import Mutes
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.registry import DEFAULTS, DetectorSpec, choose, present_name
from regimewatch.pipeline.feedback.verdicts import Feedback
from regimewatch.pipeline.training.models import LoadedModel, read_model_file
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import ConfigError, ModelError
from regimewatch.schemas.streams import Stream

_SHAPING = ("kind", "key", "attributes", "bins", "channels", "cycle", "window", "slot", "timezone")
CHANNEL_KINDS = ("counters", "angles")
"""Settings that a stored shape may lack, which means that its models were built with none."""
_UNNAMED = "unnamed_channels"
"""Not a setting: the place in a stored shape for `Plan.unnamed_channels`."""


@dataclass(frozen=True)
class Plan:
    """A stream's settings, with its detectors found and their options checked. All of its keys share one."""

    name: str
    stream: Stream
    specs: list[DetectorSpec]
    tracker: str | None
    """The detector whose regimes are the stream's."""
    mutes: Mutes
    feedback: Feedback = field(default_factory=Feedback)
    unnamed_channels: list[str] | None = None
    """The channels of rows and checkpoints of version 1, which do not name theirs. None for the stream's own."""

    @classmethod
    def of(cls, name: str, stream: Stream) -> "Plan":
        specs = choose(name, stream)
        tracker = next((spec.name for spec in specs if hasattr(spec.detector, "describe")), None)
        return cls(name, stream, specs, tracker, Mutes(name, stream))

    def following(self, stored: dict[str, Any]) -> "Plan":
        """For a stream that has run with this shape. A quiet key's checkpoint may outlast many changes to it."""
        return replace(self, unnamed_channels=stored.get(_UNNAMED, stored.get("channels")))

    @cached_property
    def has_bulk_path(self) -> bool:
        """Whether one kernel can take many keys through their quiet windows."""
        return self.stream.kind == "sensors" and self.is_logged and len(self.specs) == len(DEFAULTS["sensors"])

    @cached_property
    def is_logged(self) -> bool:
        """Whether its windows can be judged again exactly, and cheaply. That is known of the default detectors."""
        kind = self.stream.kind
        return all(present_name(spec.name, kind) in DEFAULTS[kind] for spec in self.specs)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All of the stream's, as JSON holds them."""
        settings = msgspec.json.decode(msgspec.json.encode(self.stream, enc_hook=int), type=dict[str, Any])
        return {name: value for name, value in settings.items() if name != "window" or not self.stream.cycle}

    @cached_property
    def digest(self) -> str:
        return blake2b(msgspec.json.encode(self.settings, order="sorted"), digest_size=6).hexdigest()

    def under(self, settings: dict[str, Any]) -> "Plan":
        """The same stream's plan with former `settings`."""
        stream = msgspec.convert(settings, Stream, dec_hook=lambda duration, value: duration(value))
        return replace(Plan.of(self.name, stream), unnamed_channels=self.unnamed_channels)

    def load_model_files(self) -> None:
        """For a backtest, which has no Postgres to take a model from."""
        for spec in self.specs:
            if spec.trained and spec.name not in self.feedback.models:
                if not (path := spec.options.model):
                    raise ModelError(
                        f"streams.{self.name}.detectors.{spec.name} has no `model`, and a file is scanned without "
                        f"Postgres. Make a model file with `regimewatch train {spec.name} FILE` or "
                        "`regimewatch models --export`, and name it there."
                    )
                model = LoadedModel.of(read_model_file(path), None, f"The model {path}", self.stream, spec)
                self.feedback.models = {**self.feedback.models, spec.name: model}

    def context(self, key: str) -> Context:
        stream = self.stream
        return Context(
            self.name,
            key,
            tuple(stream.fields),
            stream.slots,
            int(stream.slot),
            stream.timezone,
            bool(stream.cycle),
            accept_after=stream.acceptance,
            sensitivity=stream.sensitivity,
            warmup=WARMUP_WINDOWS * stream.window if stream.warmup is None else int(stream.warmup),
            counters=tuple(stream.counters),
            angles=tuple(stream.angles),
            rules=tuple(stream.watch.items()),
            units=tuple(stream.units.items()),
        )

    def shape(self) -> dict[str, Any]:
        """The settings that stored models depend on, by their dotted names, as JSON holds them."""
        shape = {setting: getattr(self.stream, setting) for setting in _SHAPING}
        shape |= {setting: sorted(getattr(self.stream, setting)) for setting in CHANNEL_KINDS}
        if self.unnamed_channels:
            shape[_UNNAMED] = self.unnamed_channels
        for spec in (spec for spec in self.specs if not spec.trained):
            for option, value in msgspec.structs.asdict(spec.options).items():
                if option not in getattr(spec.detector, "adjustable", ()):
                    shape[f"detectors.{spec.name}.{option}"] = value
        return msgspec.json.decode(msgspec.json.encode(shape, enc_hook=spell), type=dict[str, Any])


def shape_change(stream: str, stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """A sentence about a setting that no longer fits the stored models, if there is one.

    Channels may be added, removed and reordered, but one that stays must keep its kind.
    """
    stored = {setting: [] for setting in CHANNEL_KINDS} | {"bins": {}} | stored
    staying = set(stored.get("channels", ())) & set(wanted["channels"])
    for setting in sorted((stored.keys() & wanted.keys()) - {"channels", _UNNAMED}):
        now, then = wanted[setting], stored[setting]
        differs = staying & (set(now) ^ set(then)) if setting in CHANNEL_KINDS else now != then
        if differs:
            return f"streams.{stream}.{setting} is {now!r}, but the stored models were built with {then!r}."
    return None


def check_shape(stream: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if change := shape_change(stream, stored, wanted):
        raise ConfigError(
            f"{change} Change it back, or run `regimewatch reset --stream {stream}`, which starts "
            "the models afresh from here, or with --replay from the topic's start. Both keep the history."
        )
