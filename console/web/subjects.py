"""The series that an alert is about: channels, the number of events, or the share of a slice of them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from regimewatch.console.web.answers import Episode, Reason
from regimewatch.console.web.history import Run
from regimewatch.console.web.series import Slots, slots_of
from regimewatch.pipeline.detectors.wording import phrase
from regimewatch.pipeline.tensors import MISSING
from regimewatch.pipeline.windows.kept import CountedWindows
from regimewatch.schemas.streams import Stream

_MAX_CHANNELS = 3
_MAX_SLICES = 2
_JOINER = " & "
_Kind = Literal["expected", "limit", "peers"]
_LEVELS = "spike", "dip", "high level", "low level", "off rhythm", "jump", "broken correlation", "surge", "drop"
_KINDS: dict[str, _Kind] = {"past a limit": "limit", "unlike its peers": "peers", **dict.fromkeys(_LEVELS, "expected")}
"""By the first words of a reason, what its `expected` is. In any other, such as one about noise, it is no reading."""


@dataclass(frozen=True, slots=True)
class Subject:
    """One series to draw, with the first reason about it."""

    name: str
    label: str
    reason: Reason | None
    values: dict[str, Collection[str]] | None = None
    """For a slice, the values that each of its attributes may have."""

    @property
    def kind(self) -> _Kind | None:
        """What the reason's `expected` is, if that is in the units of the series."""
        if self.reason is None or self.reason.expected is None:
            return None
        return _KINDS.get(self.reason.text.partition(":")[0], "expected" if self.values else None)

    def slots(self, runs: Sequence[Run], slot: int) -> Slots:
        if self.values is None:
            return slots_of(runs, self.label, slot)
        mixes = [
            run for _, run in runs if isinstance(run, CountedWindows) and self.values.keys() <= set(run.attributes)
        ]
        starts = np.concatenate([np.zeros(0, np.int64), *(run.starts for run in mixes)])
        shares = np.concatenate([np.zeros(0), *(run.shares(self.values) for run in mixes)])
        return Slots(starts, shares, starts).where(~np.isnan(shares))


def measures_of(stream: Stream, alert: Episode) -> list[Subject]:
    """The channels that it names, or failing that the first few."""
    named: dict[str, Reason | None] = {}
    for reason in alert.reasons:
        for name in (reason.field, *reason.field.split(_JOINER)):
            if name in stream.measures and (reason.value is None or stream.channels):
                named.setdefault(name, reason if name == reason.field else None)
    named = named or dict.fromkeys(stream.measures)
    return [Subject(name, stream.label(name), reason) for name, reason in named.items()][:_MAX_CHANNELS]


def slices_of(stream: Stream, alert: Episode, earlier: Sequence[Run], later: Sequence[Run]) -> list[Subject]:
    """The windows from before its start and after tell which values were new."""
    found: dict[str, Subject] = {}
    for reason in alert.reasons:
        fields = [reason.field] if reason.field in stream.attributes else reason.field.split(_JOINER)
        values = (reason.value or MISSING).split(_JOINER) if fields[1:] else [reason.value or MISSING]
        if len(values) != len(fields) or not set(fields) <= set(stream.attributes):
            continue
        wanted: dict[str, Collection[str]] = {}
        words = []
        for field, value in zip(fields, values, strict=True):
            is_new = value == MISSING and phrase(field, None) in reason.text
            wanted[field] = set(_values(later, field)) - set(_values(earlier, field)) if is_new else [value]
            words.append(phrase(field, None if is_new else value))
        name = " with ".join(words)
        found.setdefault(name, Subject(name, name, reason, wanted))
    return list(found.values())[:_MAX_SLICES]


def _values(runs: Sequence[Run], attribute: str) -> Iterator[str]:
    for _, run in runs:
        if isinstance(run, CountedWindows) and attribute in run.attributes:
            yield from run.labels[run.attributes.index(attribute)].compact().values
