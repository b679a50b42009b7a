"""Meta-features in plain words."""

import numpy as np

from regimewatch.pipeline.detectors.mfad.features import DEVIATION_FLOOR, KURTOSIS, SIZES, Floats
from regimewatch.schemas.messages import Reason

# For each feature: the words for a rise and for a fall, and its name.
_WORDS = (
    ("is spikier than usual", "is less spiky than usual", "kurtosis"),
    ("varies more than usual", "varies less than usual", "standard deviation"),
    ("oscillates more than usual", "oscillates less than usual", "oscillation"),
    ("is less regular than usual", "is more regular than usual", "sample entropy"),
    ("is low in the first half, where it is usually high", "is high in the first half, unusually", "square wave"),
    ("has larger slow swings than usual", "has smaller slow swings than usual", "variation of trend"),
    ("is higher than usual", "is lower than usual", "mean"),
    ("rises more steeply than usual", "rises less steeply than usual", "largest rise"),
    ("falls more steeply than usual", "falls less steeply than usual", "largest fall"),
    ("is rougher than usual", "is smoother than usual", "typical step"),
)


def reasons(names: list[str], unit: float, observed: Floats, usual: Floats, spreads: Floats) -> list[Reason]:
    """The features of one series that moved most. Several names make it the component of those channels."""
    field = " & ".join(names)
    moves = np.abs(observed - usual) / spreads
    subject = field if len(names) == 1 else f"the common movement of {field}"
    found = []
    for feature in np.argsort(-moves, kind="stable")[:2].tolist():
        if moves[feature] >= moves.max() / 2:
            rise, fall, name = _WORDS[feature]
            now, then = (_plain(feature, float(each[feature]), unit) for each in (observed, usual))
            words = rise if observed[feature] > usual[feature] else fall
            digits = 6 if name == "mean" else 3
            text = f"{subject} {words}: {name} {now:.{digits}g}, usually {then:.{digits}g}"
            found.append(Reason(field, None, now, then, text))
    return found


def _plain(feature: int, value: float, unit: float) -> float:
    if feature == KURTOSIS:
        return float(np.exp(value) - 3)
    if feature in SIZES:
        return max(float(np.exp(value) - DEVIATION_FLOOR * unit), 0.0)
    return value
