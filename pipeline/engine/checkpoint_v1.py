"""Reads a key's checkpoint of version 1, which had at most one open episode and no causes."""

from collections.abc import Mapping
from typing import Any

import msgspec

from regimewatch.pipeline.alerts.episode import Cause, Episode
from regimewatch.pipeline.alerts.levels import is_volume
from regimewatch.pipeline.core.ids import message_id

PATIENCE_WINDOWS = 100
"""After so many strange windows, version 1 took a detector's scores for the new normal."""
_CRITICAL_LEVEL = 3.0
"""From this level on, version 1 called an alert critical. It stays so."""


def episodes(saved: Any, stream: str, key: str, detectors: Mapping[str, Any]) -> list[Episode]:
    """The open episode, under the id that it was published with. `detectors` are those that the key still has."""
    if saved is None:
        return []
    episode = msgspec.convert(saved | {"id": message_id("alert", stream, key, saved["started"])}, Episode)
    episode.first_reason = next(iter(episode.reasons), None)
    episode.is_critical = episode.peak >= _CRITICAL_LEVEL
    volume = next((each for each in episode.reasons if is_volume(each)), None)
    if episode.detectors == ["silence"]:
        episode.is_silence = True
    elif "signal" in detectors and (number := detectors["signal"].resume(episode.started, episode.peak)):
        episode.causes = [Cause("signal", number, False, 0.0)]
        episode.follows_levels = episode.detectors != ["signal"]
    elif "rate" in detectors and volume is not None:
        number = detectors["rate"].resume(volume, episode.started)
        episode.causes = [Cause("rate", number, True, volume.observed - volume.expected)]
        episode.follows_levels = episode.detectors != ["rate"]
    else:
        episode.follows_levels = True
    return [episode]
