"""How strong the evidence is for a split in the features: from 1 up, it is a shift.

Each difference is judged against the variation of the two sides themselves, as in a self-normalised test for a change
point. So one limit finds a slight change in a steady signal, and lets a large one pass in a restless signal.

The constants were chosen with benchmarks/sensors/regimes.py, on the series that it does not hold out.
"""

import math

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.compblast.lanes import total
from regimewatch.pipeline.detectors.modes.features import BASIC_FEATURES
from regimewatch.pipeline.detectors.modes.layout import LANES, Features, Floats, Records
from regimewatch.pipeline.detectors.modes.spans import pool
from regimewatch.pipeline.detectors.modes.variation import chunk_of, vary, vary_along, weigh

SINGLE_SIDE_SPANS = 4
JOINT_SIDE_SPANS = 3
"""Spans with data that each side of a split needs, in one channel and in all together."""
SINGLE_LIMIT = 13.5
JOINT_LIMIT = 3.0
"""Squared t-statistics, for long sides of independent blocks."""
MULTIPLICITY_SHARE = 0.15
"""One channel's limit grows by this share for each factor of e in the number of channels to choose from."""
AGEING_SHARE = 0.3
"""A limit grows by this share for each factor of e by which a segment is longer, having had more chances to err."""
SINGLE_YOUNG_BLOCKS = 64.0
JOINT_YOUNG_BLOCKS = 256.0
"""The length of a segment from which each limit grows so."""
NOISE_FLOOR = 6.0
"""A difference in a feature, as it is stored, that is put down to chance however steady the feature is."""
FEATURE_CAP = 25.0
"""The most that one feature's squared t-statistic counts."""
SHORT_BLOCKS = 6.0
"""A side of this length doubles the limit, since its variation is hardly known."""
SINGLE_SWEEP = 5.0
JOINT_SWEEP = 1.0
"""What a limit grows by if a side is one sweep of a slow curve, and so may be only a phase of a long cycle."""


@inner
def single_strength(features: Features, moments: Records, size: int, split: int, channel: int, places: Floats) -> float:
    """For one channel: the geometric mean of its features' statistics taken singly, and along their joint line.

    The first notices when few features change. The second is not fooled when many move as one, as they do whenever the
    channel's amplitude wanders. `places` is scratch space.
    """
    early, early_spans = weigh(moments, channel, 0, split)
    late, late_spans = weigh(moments, channel, split, size)
    if min(early_spans, late_spans) < SINGLE_SIDE_SPANS:
        return 0.0
    each, persistence = _compare(features, moments, size, split, channel, places, True)
    old, old_scatter, old_drift = vary_along(places, moments, channel, 0, split)
    new, new_scatter, new_drift = vary_along(places, moments, channel, split, size)
    if new <= old:
        return 0.0
    shortness = 1 / early + 1 / late
    variance = (old_scatter + old_drift + new_scatter + new_drift) / 4
    along = (new - old) ** 2 / (variance * shortness + 1e-9)
    limit = SINGLE_LIMIT * (1 + MULTIPLICITY_SHARE * math.log(moments.shape[1]))
    if features.shape[2] > BASIC_FEATURES:  # those alone are too few to show their persistence
        limit *= persistence**2
    limit *= _uncertainty(early, late, SINGLE_YOUNG_BLOCKS)
    limit *= 1 + SINGLE_SWEEP * _sweep(moments, size, split, channel)
    return math.sqrt(each * along) / limit


@inner
def joint_strength(features: Features, moments: Records, size: int, split: int, is_active: Floats) -> float:
    """For all channels that do more than flicker: the mean of their features' statistics."""
    each = uncertainty = sweep = 0.0
    judged = 0
    for channel in range(len(is_active)):
        early, early_spans = weigh(moments, channel, 0, split)
        late, late_spans = weigh(moments, channel, split, size)
        if is_active[channel] and min(early_spans, late_spans) >= JOINT_SIDE_SPANS:
            judged += 1
            statistic, _ = _compare(features, moments, size, split, channel, is_active, False)
            each += statistic
            uncertainty += _uncertainty(early, late, JOINT_YOUNG_BLOCKS)
            sweep += _sweep(moments, size, split, channel)
    if judged < 2:
        return 0.0
    return each / (JOINT_LIMIT * uncertainty * (1 + JOINT_SWEEP * sweep / judged))


@inner
def _uncertainty(early: float, late: float, young: float) -> float:
    """The factor on a limit for sides of so many blocks."""
    ageing = 1 + AGEING_SHARE * math.log(max((early + late) / young, 1.0))
    return ageing * (1 + (SHORT_BLOCKS / early + SHORT_BLOCKS / late) ** 2)


@inner
def _compare(
    features: Features, moments: Records, size: int, split: int, channel: int, places: Floats, is_placing: bool
) -> tuple[float, float]:
    """The mean of the features' squared t-statistics, and their persistence within the sides.

    That is 1 for independent blocks, up to 2 for features that drift, and down to 0 for a steady rhythm. If
    `is_placing`, `places` gets each span's place on the line between the sides.
    """
    early, _ = weigh(moments, channel, 0, split)
    late, _ = weigh(moments, channel, split, size)
    share = (1 / early + 1 / late) / 2
    for span in range(size if is_placing else 0):
        places[span] = 0.0
    statistic = persistence = 0.0
    for chunk in range(features.shape[2] // LANES):
        old, old_scatter, old_drift = vary(features, moments, channel, chunk, 0, split)
        new, new_scatter, new_drift = vary(features, moments, channel, chunk, split, size)
        change = new - old
        drift = (old_drift + new_drift) * share
        squared = change * change
        statistic += total(squared / (squared / FEATURE_CAP + drift + NOISE_FLOOR**2))
        drifting = old_drift + new_drift + 2 * NOISE_FLOOR**2
        persistence += 2 * total(drifting / (drifting + old_scatter + new_scatter + 2 * NOISE_FLOOR**2))
        variance = ((old_scatter + new_scatter) * share + drift) / 2 + NOISE_FLOOR**2
        for span in range(size if is_placing else 0):
            own = moments[span, channel].blocks
            # The line is drawn without this span, which would otherwise pull it its own way.
            if span < split:
                gap = chunk_of(features, span, channel, chunk) - old
                places[span] += total(gap * (change + gap * (own / (early - own))) / variance)
            else:
                gap = chunk_of(features, span, channel, chunk) - new
                places[span] += total((gap * (change - gap * (own / (late - own))) + squared) / variance)
    return statistic / features.shape[2], persistence / features.shape[2]


@inner
def _sweep(moments: Records, size: int, split: int, channel: int) -> float:
    """Summed over both sides: 1 for a straight ramp, 0.3 for one cycle of a sine, and about 0 for many or for noise."""
    sweep = 0.0
    for low, high in ((0, split - 1), (split + 1, size)):
        blocks, _, between, within, _ = pool(moments, channel, low, high)
        sweep += min(between / (within * blocks * blocks + 1e-300), 1.0)
    return sweep
