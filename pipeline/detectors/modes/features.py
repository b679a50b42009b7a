"""What a block of readings is like, as features that can be averaged over blocks.

Every channel has 16, from its changes over 1, 2, 4 and 8 readings. One or two channels also have those of `shapes.py`.
"""

import math

import numpy as np

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.compblast.lanes import larger, load, store, total
from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS, WIDTH, Features, Floats, Lanes, Record, Records
from regimewatch.pipeline.detectors.modes.shapes import SHAPE_FEATURES, SHAPE_REACH, count_shapes

LAGS = (1, 2, 4, 8)
"""Readings over which changes are taken. Each is twice the one before."""
UNIT = 2048
"""What a share of 1 is stored as."""

# Where each kind of feature begins. The first three have one for each lag, and the others for two of the lags.
SIZE = 0  # the logarithm of the mean change
ROUGHNESS = 4  # how much a change differs from the one before, beside their sizes
BEND = 8  # whether more changes lie above the one before, or below
RISE = 12  # whether more changes are up or down
CONCORDANCE = 14  # whether the channel moves with the one before it, or against
BASIC_FEATURES = 16

ROUNDING_SHARE = 2.0**-46
"""A change below this share of the value is an artefact of arithmetic."""
TIE_SHARE = 1e-4
"""Changes that differ by less than this share of the mean move are equal, as a quantised channel's are in any unit."""
GRAIN_MOVES = 4
"""So many equal moves in a row, all one way, show the grain of a quantised channel."""


def shape_lags(channels: int) -> int:
    """How many of the lags have shape features. One or two channels thus take the room and time of eight."""
    return len(LAGS) // channels if channels <= 2 else 0


def feature_count(channels: int) -> int:
    return BASIC_FEATURES + SHAPE_FEATURES * shape_lags(channels)


def history_length(channels: int) -> int:
    """The readings of a channel that the features of a block reach back over, with the block's own, in whole blocks."""
    reach = max([2 * LAGS[-1], *(SHAPE_REACH * lag for lag in LAGS[: shape_lags(channels)])])
    return BLOCK_ROWS * (1 + math.ceil(reach / BLOCK_ROWS))


@inner
def describe_block(
    block: Floats,
    channels: Records,
    history: Floats,
    span: Record,
    features: Features,
    moments: Records,
    changes: Features,
    signs: Features,
    fits: Features,
) -> None:
    """Sums up a full block as a span. A channel with missing readings is described by its latest, and weighs less.

    `changes`, `signs` and `fits` are scratch space. The first has a row for each channel, a block longer than its
    history. Each pass takes all channels, since reading a vector right after writing it stalls the processor.
    """
    span.jump = 0.0
    for number in range(len(channels)):
        moments[number].blocks = _append(block, number, channels[number], history[number]) / BLOCK_ROWS
    for number in range(len(channels)):
        channel = channels[number]
        readings = history[number]
        own = moments[number]
        sharpest, is_ever_still = _take_moments(readings, own)
        if is_ever_still or channel.grain or not channel.gauge:
            _calibrate(channel, readings, int(own.blocks * BLOCK_ROWS))
        if own.blocks == 1 and sharpest > span.jump * own.step * (1 + TIE_SHARE):
            _note_jump(span, readings, sharpest, own.step)
        _take_moves(readings, 1 / _unit(channel, own), changes[number])
    for scale in range(len(LAGS)):
        for number in range(len(channels) if scale else 0):
            _double_lag(changes[number], LAGS[scale - 1])
        for number in range(len(channels)):
            gauge = _unit(channels[number], moments[number]) * channels[number].gauge
            directions = _compare_changes(changes[number], scale, gauge, features[number])
            if scale % 2:
                store(signs, 2 * number + scale // 2, directions)
                if moments[number].blocks < 1:
                    _spread_signs(block, number, signs[number, scale // 2])
            else:
                features[number, RISE + scale // 2] = total(directions) * (UNIT / 2 / BLOCK_ROWS)
            first = BASIC_FEATURES + SHAPE_FEATURES * scale
            if first < features.shape[1]:
                count_shapes(changes[number], LAGS[scale], gauge, features[number, first:], UNIT, fits)
    _take_concordance(signs, moments, features)


@inner
def _unit(channel: Record, moments: Record) -> float:
    """The block's own mean move. In units of that, changes fit 32 bits whatever the channel has done before."""
    if moments.step:
        return float(moments.step)
    return float(1 / channel.gauge) if channel.gauge else 1.0


@inner
def _append(block: Floats, number: int, channel: Record, readings: Floats) -> int:
    """Moves a channel's readings from the block to the end of its history, and counts them."""
    count = 0
    for row in range(BLOCK_ROWS):
        count += not math.isnan(block[row, number])
    kept = readings[count:]
    latest = readings[len(readings) - count :]
    for place in range(len(kept)):
        readings[place] = kept[place]
    filled = np.uint64(0)
    for row in range(BLOCK_ROWS):
        if not math.isnan(block[row, number]):
            latest[filled] = block[row, number]
            filled += np.uint64(1)
    if count and not channel.is_seen:
        channel.is_seen = True
        for place in range(len(kept)):
            readings[place] = latest[0]
    return count


@inner
def _move(earlier: float, later: float) -> float:
    return later - earlier if abs(later - earlier) > ROUNDING_SHARE * abs(later) + 1e-150 else 0.0


@inner
def _take_moments(readings: Floats, moments: Record) -> tuple[float, bool]:
    """Of the last block of readings. Gives the size of the largest move, and whether any was 0."""
    latest = readings[len(readings) - BLOCK_ROWS - 1 :]
    offsets = squares = travel = most = 0.0
    is_ever_still = False
    for row in range(BLOCK_ROWS):
        offset = latest[row + 1] - latest[1]
        size = abs(_move(latest[row], latest[row + 1]))
        offsets += offset
        squares += offset * offset
        travel += size
        most = size if size > most else most
        is_ever_still |= size == 0
    mean = offsets / BLOCK_ROWS
    moments.level = latest[1] + mean
    moments.between = 0.0
    moments.within = shorten(max(squares / BLOCK_ROWS - mean * mean, 0.0))
    moments.step = shorten(travel / BLOCK_ROWS)
    return most, is_ever_still


@inner
def shorten(value: float) -> float:
    """Without the lower half of its bits, which is not stored. Unlike a float32, that keeps the whole range."""
    return np.uint64(np.float64(value).view(np.uint64) & np.uint64(0xFFFFFFFF00000000)).view(np.float64)


@inner
def _calibrate(channel: Record, readings: Floats, count: int) -> None:
    """Looks for the gauge and the grain in the last `count` readings."""
    for place in range(len(readings) - count, len(readings)):
        move = _move(readings[place - 1], readings[place])
        if move:
            if not channel.gauge:
                channel.gauge = np.e / abs(move)  # irrational, so that no multiple of a grain lies on an octave's edge
            channel.stairs = channel.stairs + 1 if abs(move - channel.move) < TIE_SHARE * abs(move) else 1
            channel.move = move
            if abs(move) < channel.grain or (channel.stairs == GRAIN_MOVES and not channel.grain):
                channel.grain = abs(move)


@inner
def _note_jump(span: Record, readings: Floats, sharpest: float, step: float) -> None:
    latest = readings[len(readings) - BLOCK_ROWS - 1 :]
    span.jump = sharpest / step
    for row in range(BLOCK_ROWS - 1, -1, -1):
        if abs(latest[row + 1] - latest[row]) * (1 + TIE_SHARE) >= sharpest:
            span.jump_row = span.row + row


@inner
def _take_moves(readings: Floats, factor: float, changes: Features) -> None:
    """Writes the changes over one reading to the end of `changes`."""
    changes[BLOCK_ROWS] = 0.0
    moves = changes[BLOCK_ROWS + 1 :]
    for place in range(len(moves)):
        move = _move(readings[place], readings[place + 1]) * factor
        moves[place] = 1e30 if move > 1e30 else -1e30 if move < -1e30 else move


@inner
def _double_lag(changes: Features, lag: int) -> None:
    """Turns changes over `lag` readings into those over twice as many."""
    for first in range(len(changes) - BLOCK_ROWS, 0, -BLOCK_ROWS):
        doubled = load(changes[first:], 0, WIDTH) + load(changes[first - lag :], 0, WIDTH)
        store(changes[first:], 0, doubled * _sizes(_signs(doubled)))


@inner
def _sizes(values: Lanes) -> Lanes:
    return larger(values, values * -1.0)


@inner
def _signs(values: Lanes) -> Lanes:
    """1, -1, or 0 within `TIE_SHARE` of 0."""
    return _minus_one_if_positive(values * -1.0 - TIE_SHARE) - _minus_one_if_positive(values - TIE_SHARE)


@inner
def _minus_one_if_positive(values: Lanes) -> Lanes:
    return larger(larger(values, 0.0) * -1e20, -1.0)


@inner
def _compare_changes(changes: Features, scale: int, gauge: float, features: Features) -> Lanes:
    """Writes the features that every lag has, and gives the signs of the block's changes."""
    latest = load(changes[len(changes) - BLOCK_ROWS :], 0, WIDTH)
    before = load(changes[len(changes) - BLOCK_ROWS - LAGS[scale] :], 0, WIDTH)
    size = total(_sizes(latest))
    roughness = total(_sizes(latest - before))
    log_size = math.log(size * gauge / BLOCK_ROWS) if size else 0.0
    features[SIZE + scale] = min(max(np.rint(log_size * UNIT / 2), -32767), 32767)
    features[ROUGHNESS + scale] = np.rint(UNIT * roughness / (size + total(_sizes(before)))) if roughness else 0.0
    features[BEND + scale] = total(_signs(latest - before)) * (UNIT / 2 / BLOCK_ROWS)
    return _signs(latest)


@inner
def _spread_signs(block: Floats, number: int, signs: Features) -> None:
    """Moves the signs of a channel's latest readings to their rows of the block, with 0 where it has none."""
    place = 0
    for row in range(BLOCK_ROWS):
        place += math.isnan(block[row, number])
    for row in range(BLOCK_ROWS):
        is_present = not math.isnan(block[row, number])
        signs[row] = signs[place] if is_present else 0.0
        place += is_present


@inner
def _take_concordance(signs: Features, moments: Records, features: Features) -> None:
    """NaN where either channel had no reading. The first channel is paired with the last."""
    for number in range(len(moments)):
        other = (number if number else len(moments)) - 1
        shared_rows = BLOCK_ROWS * moments[number].blocks * moments[other].blocks
        for scale in range(2):
            agreed = total(load(signs, 2 * number + scale, WIDTH) * load(signs, 2 * other + scale, WIDTH))
            concordance = min(max(agreed / shared_rows, -1.0), 1.0) if shared_rows else np.nan
            features[number, CONCORDANCE + scale] = np.rint(concordance * UNIT / 2) if other != number else 0.0
