"""What the inference network reads of each channel."""

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.itime.layout import Floats

FEATURES = 4
LEVEL, PRESENT, SINCE, UNTIL = range(FEATURES)
LIMIT, KNEE = 10.0, 0.02  # standard deviations


@kernel
def describe(values: Floats, changes: bool) -> Floats:
    """Piece by slot by channel by feature. A missing reading is all zeros.

    The changes since the last reading and until the next grow as a square root above KNEE, since one model has to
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
                own[slot, channel, LEVEL] = min(max(values[piece, slot, channel], -LIMIT), LIMIT)
                own[slot, channel, PRESENT] = 1
                if changes and last >= 0:
                    change = own[slot, channel, LEVEL] - own[last, channel, LEVEL]
                    own[slot, channel, SINCE] = own[last, channel, UNTIL] = change / np.sqrt(abs(change) + KNEE)
                last = slot
    return features
