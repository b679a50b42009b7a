"""Carries a state of version 1 into the present tables, so that no channel is blind after an upgrade.

Version 1 had six tracks for each channel, each with limits at four time scales, and a profile of the day and the week.
"""

from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.core.time import from_local
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.signal import joint, limits, tables
from regimewatch.pipeline.detectors.signal.advance import KNOWN_JUMPS
from regimewatch.pipeline.detectors.signal.model import Model
from regimewatch.pipeline.detectors.signal.tables import LARGEST, Record, Records
from regimewatch.schemas.durations import DAY, WEEK

_VALUE, _ROUGHNESS, _DAILY, _WEEKLY, _JUMP, _PARTNER = range(6)
"""A channel's tracks in version 1."""
_FIRST_READINGS = 16
"""Readings that version 1 learnt without judging them."""
_RHYTHM_SHARE = 0.8
"""The share of a channel's deviation below which version 1 consulted a profile."""
_TRACK = np.dtype(
    {
        "names": ["centre", "count", "step", "deviation", "envelope", "limit", "strange"],
        "formats": ["f8", "f8", "f4", ("f4", 4), ("f4", (2, 4)), ("f4", (2, 4)), "i4"],
        "offsets": [0, 8, 24, 48, 64, 96, 192],
        "itemsize": 208,
    }
)
_CHANNEL = np.dtype(
    {
        "names": ["count", "born", "time", "interval", "origin", "last", "moves", "resolution", "profile"],
        "formats": ["i8", "i8", "i8", "f8", "f8", "f8", "i8", "f8", ("f4", 216)],
        "offsets": [0, 8, 16, 24, 32, 40, 56, 64, 120],
        "itemsize": 1048,
    }
)


class Fault(NamedTuple):
    """A channel that version 1 found strange."""

    column: int
    view: int


def convert(state: State, model: Model, timezone: str | None) -> list[Fault]:
    """Fills a new model from the old state, and gives the channels that were strange."""
    old = state["channels"].view(_CHANNEL)
    tracks = state["tracks"].reshape(-1).view(_TRACK).reshape(len(old), -1)
    begun = np.flatnonzero(tracks["count"][:, _VALUE] >= _FIRST_READINGS).tolist()
    if not begun:
        return []
    key = model.key[0]
    key["rows"] = old["count"].max()
    key["interval"] = max(old["interval"][begun].min(), 1.0)
    key["time"] = from_local(old["time"][begun], timezone).max()
    faults = []
    for column in begun:
        _convert_channel(model, column, old[column], tracks[column])
        strange = np.flatnonzero(tracks["strange"][column]).tolist()
        if strange:
            faults.append(
                Fault(column, {_ROUGHNESS: tables.NOISE, _PARTNER: tables.JOINT}.get(strange[0], tables.SHORT_MEAN))
            )
    deviations = np.zeros(len(old))
    deviations[begun] = tracks["deviation"][begun, _VALUE, 0]
    covariance = state["products"] * np.outer(deviations, deviations)
    for first in range(0, len(old), joint.BLOCK_CHANNELS):
        block = covariance[first : first + joint.BLOCK_CHANNELS, first : first + joint.BLOCK_CHANNELS]
        model.covariance[first : first + len(block), : len(block)] = block
    key["joint_ticks"] = min(key["rows"] // tables.TICK_ROWS, joint.REFIT_TICKS - 1)
    return faults


def _convert_channel(model: Model, column: int, old: Record, tracks: Records) -> None:
    channel = model.channels[column]
    views = model.views[column]
    level = tracks[_VALUE]
    channel["readings"] = max(old["count"], limits.MIN_READINGS)
    channel["learnt"] = level["count"]
    channel["origin"] = level["centre"]
    channel["is_proven"] = level["count"] >= limits.BURN_IN_READINGS
    channel["last"] = channel["local"] = channel["backward"] = np.clip(old["last"] - level["centre"], -LARGEST, LARGEST)
    channel["high"], channel["low"] = level["envelope"][0, 0], -level["envelope"][1, 0]
    channel["phase_low"], channel["phase_high"] = LARGEST, -LARGEST
    channel["phase_end"] = channel["former_until"] = tables.EXPIRED
    channel["moving_share"] = old["moves"] / old["count"]
    channel["resolution"] = min(old["resolution"], 1e20)
    channel["rhythm"] = tables.NO_RHYTHM
    channel["jumps"] = KNOWN_JUMPS
    channel["level_loss"] = channel["line_loss"] = level["deviation"][0] / limits.DEVIATIONS_PER_MEAN
    variance = float(level["deviation"][0]) ** 2
    channel["squares"][0] = 2 * variance * limits.MIN_READINGS
    channel["reflection"][0] = max(1 - float(level["step"]) ** 2 / (2 * variance), 0) if variance else 0
    channel["products"][0] = channel["reflection"][0] * channel["squares"][0]

    jumps = tracks[_JUMP] if tracks[_JUMP]["count"] >= _FIRST_READINGS else level
    channel["mean_jump"] = jumps["deviation"][0] / limits.DEVIATIONS_PER_MEAN
    channel["usual_noise"] = np.sqrt(channel["mean_jump"])
    views["limit"] = [LARGEST] * tables.FROZEN + [limits.MIN_RUN_ROWS] * (tables.VIEWS - tables.FROZEN)
    views["clip"][: tables.FROZEN] = LARGEST
    leading = _convert_rhythms(model, column, old, tracks)
    sources = (jumps, 0), (level, 0), (leading, 0), (leading, 2), (leading, 3)
    for view, (track, scale) in zip(views, sources, strict=False):
        view["limit"] = view["clip"] = np.clip(track["limit"][:, scale].max(), 1e-30, LARGEST)
        view["mean"] = track["deviation"][scale] / limits.DEVIATIONS_PER_MEAN
        view["count"] = track["count"]
        record = track["envelope"][:, scale].max()
        view["peaks"] = min(record, view["limit"] / limits.RUN_FACTOR)
        view["peaks"][0] = record
    channel["recent_local"] = views["mean"][tables.LOCAL]


def _convert_rhythms(model: Model, column: int, old: Record, tracks: Records) -> Record:
    """Gives the track of the forecast that predicted best."""
    leading = tracks[_VALUE]
    age = old["time"] - old["born"]
    profiles = np.split(old["profile"] + (old["origin"] - leading["centre"]), [tables.CELLS[tables.DAILY]])
    for number, track, period, profile in zip(
        (tables.DAILY, tables.WEEKLY), tracks[_DAILY : _WEEKLY + 1], (DAY, WEEK), profiles, strict=True
    ):
        cells = model.cells[column, tables.FIRST_CELL[number] :][: len(profile)]
        # The profile held means alone. A cell may reach half way to its neighbours.
        steps = np.fmax(abs(profile - np.roll(profile, 1)), abs(profile - np.roll(profile, -1)))
        cells["centre"], cells["reach"] = _packed(profile), _packed(steps / 2)
        cells["visits"] = np.isfinite(profile) * (1 + (age >= 2 * period))
        if age >= 2 * period and track["deviation"][0] < _RHYTHM_SHARE * leading["deviation"][0]:
            rhythm = model.rhythms[column, number]
            rhythm["loss"] = track["deviation"][0]
            rhythm["rival_loss"] = leading["deviation"][0]
            rhythm["tested_readings"] = track["count"]
            rhythm["has_led"] = True
            model.channels["rhythm"][column] = number
            leading = track
    return leading


def _packed(values: Records) -> Records:
    """To bfloat16."""
    return np.nan_to_num(values).clip(-LARGEST, LARGEST).astype(np.float32).view(np.uint32) >> 16


def open_group(model: Model, faults: list[Fault], started: int, strength: float) -> int | None:
    """Opens a cause for each fault, as one group that has been reported already. Gives its number."""
    if not faults:
        return None
    key = model.key[0]
    group = model.groups[0]
    key["groups"] = group["number"] = 1
    key["open_causes"] = group["members"] = group["open_members"] = len(faults)
    group["strength"] = group["reported_strength"] = max(strength, 1.0)
    for column, view in faults:
        cause = model.causes[column, tables.PRIMARY]
        channel = model.channels[column]
        cause["opened"] = cause["steady_since"] = started
        cause["opening_view"] = view
        cause["group"] = 1
        cause["steady_size"] = LARGEST
        channel["is_held"] = True
        channel["local_residual"] = channel["last"]
        channel["short_mean"] = channel["last"]
        model.views["strength"][column, view] = 1
    return 1
