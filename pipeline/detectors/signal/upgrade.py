"""Carries a state of version 1 into the present tables, so that no channel is blind after an upgrade.

Version 1 had six tracks for each channel, each with limits at four time scales, and a profile of the day and the week.
"""

from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.core.state import as_bytes
from regimewatch.pipeline.core.time import from_local
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.signal import joint, limits, tables
from regimewatch.pipeline.detectors.signal.advance import KNOWN_JUMPS
from regimewatch.pipeline.detectors.signal.model import Model
from regimewatch.pipeline.detectors.signal.tables import LARGEST, Records
from regimewatch.schemas.durations import DAY, WEEK

_VALUE, _ROUGHNESS, _DAILY, _WEEKLY, _JUMP, _PARTNER = range(6)
"""A channel's tracks in version 1."""
_FAULT_VIEWS = {_ROUGHNESS: tables.NOISE, _PARTNER: tables.JOINT}
"""The view that follows a track's open fault, where that is not the short mean."""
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
    has_begun = tracks["count"][:, _VALUE] >= _FIRST_READINGS
    begun = np.flatnonzero(has_begun).tolist()
    if not begun:
        return []
    key = model.key[0]
    key["rows"] = old["count"].max()
    key["interval"] = max(old["interval"][begun].min(), 1.0)
    key["time"] = from_local(old["time"][begun], timezone).max()
    with np.errstate(all="ignore"):  # in the channels that had not begun, which are blanked again
        _convert_channels(old, tracks, model.channels)
        leading = _convert_rhythms(old, tracks, model.channels, model.rhythms, model.cells)
        _convert_views(tracks, leading, model.channels, model.views)
    for table in (model.channels, model.views, model.rhythms, model.cells):
        as_bytes(table).reshape(len(old), -1)[~has_begun] = 0
    deviations = np.zeros(len(old))
    deviations[begun] = tracks["deviation"][begun, _VALUE, 0]
    covariance = state["products"] * np.outer(deviations, deviations)
    for first in range(0, len(old), joint.BLOCK_CHANNELS):
        block = covariance[first : first + joint.BLOCK_CHANNELS, first : first + joint.BLOCK_CHANNELS]
        model.covariance[first : first + len(block), : len(block)] = block
    key["joint_ticks"] = min(key["rows"] // tables.TICK_ROWS, joint.REFIT_TICKS - 1)
    strange = tracks["strange"] != 0
    return [
        Fault(column, _FAULT_VIEWS.get(int(strange[column].argmax()), tables.SHORT_MEAN))
        for column in np.flatnonzero(has_begun & strange.any(axis=1)).tolist()
    ]


def _convert_channels(old: Records, tracks: Records, channels: Records) -> None:
    """This and the next two take all channels at once, since a fleet's upgrade spends most of its time in them."""
    level = tracks[:, _VALUE]
    channels["readings"] = np.maximum(old["count"], limits.MIN_READINGS)
    channels["learnt"] = level["count"]
    channels["origin"] = level["centre"]
    channels["is_proven"] = level["count"] >= limits.BURN_IN_READINGS
    channels["last"] = channels["local"] = np.clip(old["last"] - level["centre"], -LARGEST, LARGEST)
    channels["backward"] = channels["last"][:, None]
    channels["high"], channels["low"] = level["envelope"][:, 0, 0], -level["envelope"][:, 1, 0]
    channels["phase_low"], channels["phase_high"] = LARGEST, -LARGEST
    channels["phase_end"] = channels["former_until"] = tables.EXPIRED
    channels["moving_share"] = old["moves"] / old["count"]
    channels["resolution"] = np.minimum(old["resolution"], 1e20)
    channels["rhythm"] = tables.NO_RHYTHM
    channels["jumps"] = KNOWN_JUMPS
    channels["level_loss"] = channels["line_loss"] = level["deviation"][:, 0] / limits.DEVIATIONS_PER_MEAN
    variance = level["deviation"][:, 0].astype(np.float64) ** 2
    steps = level["step"].astype(np.float64) ** 2
    unexplained = np.divide(steps, 2 * variance, out=np.ones(len(old)), where=variance != 0)
    channels["squares"][:, 0] = 2 * variance * limits.MIN_READINGS
    channels["reflection"][:, 0] = np.maximum(1 - unexplained, 0)
    channels["products"][:, 0] = channels["reflection"][:, 0] * channels["squares"][:, 0]


def _convert_views(tracks: Records, leading: Integers, channels: Records, views: Records) -> None:
    """`leading` has each channel's track of the forecast that predicted best."""
    jumps = np.where(tracks["count"][:, _JUMP] >= _FIRST_READINGS, _JUMP, _VALUE)
    # The track and the time scale from which each of the first five views comes.
    sources = np.column_stack((jumps, np.full_like(jumps, _VALUE), leading, leading, leading))
    scales = np.array([0, 0, 0, 2, 3])
    rows = np.arange(len(tracks))[:, None]
    views["limit"] = [LARGEST] * tables.FROZEN + [limits.MIN_RUN_ROWS] * (tables.VIEWS - tables.FROZEN)
    views["clip"][:, : tables.FROZEN] = LARGEST
    own = views[:, : len(scales)]
    own["limit"] = own["clip"] = np.clip(tracks["limit"][rows, sources, :, scales].max(axis=2), 1e-30, LARGEST)
    own["mean"] = tracks["deviation"][rows, sources, scales] / limits.DEVIATIONS_PER_MEAN
    own["count"] = tracks["count"][rows, sources]
    record = tracks["envelope"][rows, sources, :, scales].max(axis=2)
    own["peaks"] = np.minimum(record, own["limit"] / limits.RUN_FACTOR)[:, :, None]
    own["peaks"][:, :, 0] = record
    channels["mean_jump"] = views["mean"][:, tables.JUMP]
    channels["usual_noise"] = np.sqrt(channels["mean_jump"])
    channels["recent_local"] = views["mean"][:, tables.LOCAL]


def _convert_rhythms(old: Records, tracks: Records, channels: Records, rhythms: Records, cells: Records) -> Integers:
    """Gives each channel's track of the forecast that predicted best."""
    leading = np.full(len(old), _VALUE)
    losses = tracks["deviation"][:, :, 0]
    age = old["time"] - old["born"]
    centred = old["profile"] + (old["origin"] - tracks["centre"][:, _VALUE])[:, None]
    profiles = np.split(centred, [tables.CELLS[tables.DAILY]], axis=1)
    for number, track, period, profile in zip(
        (tables.DAILY, tables.WEEKLY), (_DAILY, _WEEKLY), (DAY, WEEK), profiles, strict=True
    ):
        own = cells[:, tables.FIRST_CELL[number] :][:, : profile.shape[1]]
        is_repeated = age >= 2 * period
        # The profile held means alone. A cell may reach half way to its neighbours.
        rises = abs(profile - np.roll(profile, 1, axis=1))
        own["centre"], own["reach"] = _packed(profile), _packed(np.fmax(rises, np.roll(rises, -1, axis=1)) / 2)
        own["visits"] = np.isfinite(profile) * (1 + is_repeated[:, None])
        rival_losses = losses[np.arange(len(old)), leading]
        leads = is_repeated & (losses[:, track] < _RHYTHM_SHARE * rival_losses)
        rhythms["loss"][leads, number] = losses[leads, track]
        rhythms["rival_loss"][leads, number] = rival_losses[leads]
        rhythms["tested_readings"][leads, number] = tracks["count"][leads, track]
        rhythms["has_led"][leads, number] = True
        channels["rhythm"][leads] = number
        leading[leads] = track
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
