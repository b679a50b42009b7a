"""Turns version 1 of the `rate` detector's state into a model, so that a key keeps its level and its rhythms.

Version 1 had a ring of the mean count in each bin of the last weeks, and a row of figures for each of three forecasts.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.tables import NONE, VOLUME
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.schemas.durations import DAY, MINUTE

_BIN = 30 * MINUTE
"""The shortest bin of version 1's ring."""
_SETTLED_WINDOWS = 8
"""Windows that a forecast must have seen for its dispersion to be kept."""
_MAX_EXPERIENCE_WINDOWS = 50
"""The most windows that the converted dispersion counts as having seen."""


def convert(state: State, model: Model) -> None:
    if state["first_bin"] is None:
        return
    settings = model.settings[0]
    key = model.key[0]
    volume = model.values[VOLUME]
    # Each of these has an element for each forecast, and the recent level's is first.
    windows_seen, levels, _, dispersions, _, _, strange_windows, *_ = state["figures"][:-1].T
    last_bin, _, empties, *_ = state["figures"][-1]
    window = int(settings["window"])
    seen = int(windows_seen[0])
    times, means = _history(state, window, int(last_bin), int(strange_windows[0] + empties))
    key["windows"] = seen
    key["empties"] = empties
    volume["level"] = means.mean() if seen * window >= DAY and len(means) else levels[0]

    # It had the variance m + dispersion m². What swings slowly adds up over a horizon, as chance does not.
    settled = dispersions[windows_seen > _SETTLED_WINDOWS]
    lengths = 1 / (1 - settings["decay"])
    volume["dispersion"] = 1 + (settled.min() if len(settled) else 0) * volume["level"] * np.sqrt(lengths)
    volume["experience"] = min(seen, _MAX_EXPERIENCE_WINDOWS) / lengths

    bins, positions = np.unique(times // settings["bin"], return_inverse=True)
    rates = np.bincount(positions, means) / np.bincount(positions)
    for first, count in ((0, settings["daily_bins"]), (settings["daily_bins"], settings["weekly_bins"])):
        for phase in np.unique(bins % count) if count else ():
            visits = rates[bins % count == phase]
            windows = len(visits) * settings["bin"] / window
            model.cells[first + phase, VOLUME] = np.median(visits), min(len(visits), rhythm.MAX_VOTES)
            model.phases[first + phase] = len(visits), windows, windows * visits.mean()


def _history(
    state: State, window: int, last: int, strange_windows: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The local time and the mean count of each bin, without those of an incident that is going on."""
    ring = state["bins"][:, 0]
    step = max(window, _BIN)
    spoilt = -(-strange_windows * window // step) + (strange_windows > 0 and window < step)
    numbers = np.arange(max(last + 1 - len(ring), 0), last + 1 - spoilt)
    means = ring[numbers % len(ring)].astype(np.float64)
    known = ~np.isnan(means)
    return (state["first_bin"] + numbers[known]) * step, means[known]


def open_cause(model: Model, observed: float, expected: float, started: int) -> int:
    """Opens a cause of the volume, for an alert that was open in the checkpoint. Gives its number."""
    key = model.key[0]
    volume = model.values[VOLUME]
    cause = model.causes[0]
    key["causes"] += 1
    cause["number"] = key["causes"]
    cause["rising"] = observed > expected
    cause["rows"] = VOLUME, NONE, NONE
    cause["pair"] = NONE
    cause["events"] = observed
    cause["usual"] = expected
    cause["exposure"] = 1
    cause["windows"] = 1
    cause["steady_since"] = started
    cause["ended"] = started
    cause["steady_ratio"] = np.inf
    volume["held_by"] = volume["followed"] = 1
    return int(cause["number"])
