"""What the inference network reads of each channel."""

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.itime.layout import Floats

FEATURES = 4
"""Inputs for each channel and slot."""
LEVEL, PRESENT, SINCE, UNTIL = range(FEATURES)
"""The network's inputs: the reading, whether there is one, and its changes from the last and to the next."""
MAX_DEVIATIONS = 10.0
"""A reading is clipped to this many standard deviations."""
KNEE_DEVIATIONS = 0.02
"""A change is taken as it is below about this size, and as its square root above."""


@kernel
def describe(values: Floats, changes: bool) -> Floats:
    """Piece by slot by channel by feature. A missing reading is all zeros.

    The changes since the last reading and until the next grow as a square root above the knee, since one model has to
    resolve both a machine at rest and one at full speed.
    """
    pieces, slots, channels = values.shape
    features = np.zeros((pieces, slots, channels, FEATURES), np.float32)
    for piece in range(pieces):
        own = features[piece]
        for channel in range(channels):
            last = -1
            for slot in range(slots):
                if np.isnan(values[piece, slot, channel]):
                    continue
                own[slot, channel, LEVEL] = min(max(values[piece, slot, channel], -MAX_DEVIATIONS), MAX_DEVIATIONS)
                own[slot, channel, PRESENT] = 1
                if changes and last >= 0:
                    change = own[slot, channel, LEVEL] - own[last, channel, LEVEL]
                    own[slot, channel, SINCE] = own[last, channel, UNTIL] = change / np.sqrt(
                        abs(change) + KNEE_DEVIATIONS
                    )
                last = slot
    return features
