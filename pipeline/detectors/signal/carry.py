"""Carries a key's tables over to another list of channels."""

import numpy as np

from regimewatch.pipeline.core.channel_set import NEW, Sources, carry
from regimewatch.pipeline.detectors.signal import tables
from regimewatch.pipeline.detectors.signal.joint import BLOCK_CHANNELS
from regimewatch.pipeline.detectors.signal.model import Model
from regimewatch.pipeline.detectors.signal.tables import JOINT, PRIMARY

NEGLIGIBLE_LIMIT_SHARE = 0.1
"""A regression can spare channels whose terms deviate by less than this share of its limit: half its own error."""
_BY_CHANNEL = ("channels", "views", "rhythms", "cells", "shapes", "causes", "first_readings")


def carry_over(model: Model, former: Model, sources: Sources, warmup: int) -> list[int]:
    """Fills a new model. Gives the numbers of the groups that have lost all their causes."""
    model.key[:] = former.key
    model.groups[:] = former.groups
    for name in _BY_CHANNEL:
        carry(getattr(model, name), getattr(former, name), sources)
    rows = warmup / max(former.key["interval"][0], former.settings["slot"][0])
    model.channels["warmup_rows"][sources == NEW] = min(rows, tables.LONGEST_RUN)
    model.key["is_joined"] = model.channels["warmup_rows"].any()

    targets = np.full(len(former.channels), NEW)
    targets[sources[sources != NEW]] = np.flatnonzero(sources != NEW)
    for column in np.flatnonzero(sources != NEW).tolist():
        _carry_history(model, former, column, sources[column])
        if not _carry_relations(model, former, column, sources[column], targets):
            _forget_relations(model, column)
    return _recount_groups(model, targets)


def _carry_history(model: Model, former: Model, column: int, source: int) -> None:
    """A channel's share of the past depends on the number of channels."""
    points = model.history.shape[2]
    if points == former.history.shape[2]:
        model.history[column] = former.history[source]
        return
    for scale, shape in enumerate(model.shapes[column]):
        past = np.roll(former.history[source, scale, : shape["kept"]], -shape["written"])[-points:]
        if shape["kept"] == former.history.shape[2]:  # a full past stays full, or shapes would go unjudged
            past = np.resize(past[::-1], points)[::-1]
        model.history[column, scale, : len(past)] = past
        shape["kept"] = len(past)
        shape["written"] = len(past) % points
        shape["match"] = 0


def _carry_relations(model: Model, former: Model, column: int, source: int, targets: Sources) -> bool:
    """Copies a channel's covariances and weights. Says whether its regression holds without those that are gone."""
    first = column - column % BLOCK_CHANNELS
    former_first = source - source % BLOCK_CHANNELS
    others = np.arange(former_first, min(former_first + BLOCK_CHANNELS, len(targets)))
    is_near = (targets[others] >= first) & (targets[others] < first + BLOCK_CHANNELS)
    near, gone = others[is_near], others[~is_near]
    model.weights[column, targets[near] - first] = former.weights[source, near - former_first]
    # Only the lower triangle is kept up to date.
    covariances = former.covariance[np.maximum(source, near), np.minimum(source, near) - former_first]
    model.covariance[column, targets[near] - first] = covariances

    channel = model.channels[column]
    if not channel["partner"]:
        return True
    if channel["partner"] - 1 not in near:
        return False
    channel["partner"] = targets[channel["partner"] - 1] + 1
    lost = former.weights[source, gone - former_first] ** 2 @ former.covariance[gone, gone - former_first]
    return bool(np.sqrt(lost) <= NEGLIGIBLE_LIMIT_SHARE * model.views["limit"][column, JOINT])


def _forget_relations(model: Model, column: int) -> None:
    """Until the next fit. A cause that rested on them can no longer be followed."""
    channel = model.channels[column]
    views = model.views[column]
    channel["partner"] = channel["joint"] = 0
    views[JOINT] = 0
    views["limit"][JOINT] = views["clip"][JOINT] = tables.LARGEST
    if channel["is_held"] and model.causes["opening_view"][column, PRIMARY] == JOINT:
        model.causes["group"][column] = 0
        channel["is_held"] = False
        channel["phase_end"] = tables.EXPIRED
        channel["block_readings"] = channel["block_ticks"] = channel["block_moves"] = 0
        views["peak"] = views["total"] = 0


def _recount_groups(model: Model, targets: Sources) -> list[int]:
    model.key["open_causes"] = np.count_nonzero(model.causes["group"])
    emptied = []
    for place in np.flatnonzero(model.groups["number"]).tolist():
        group = model.groups[place]
        members, _ = np.nonzero(model.causes["group"] == place + 1)
        group["open_members"] = len(members)
        if len(members):
            first = targets[group["first_channel"]]
            group["first_channel"] = members[0] if first == NEW else first
        else:
            emptied.append(int(group["number"]))
            group["number"] = 0
    return emptied
