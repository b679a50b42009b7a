"""Which view disagrees, in plain words."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.itime.layout import Layout
from regimewatch.pipeline.detectors.itime.scorer import ScoredWindow
from regimewatch.schemas.messages import Reason

_MAX_REASONS = 3
"""Views that are named for one window."""
_MIN_SCORE_SHARE = 0.75
"""A view is named if it has this share of the worst one's score."""


def reasons(layout: Layout, values: NDArray[np.float64], scored: ScoredWindow) -> list[Reason]:
    """The worst view of the worst slot, and any close behind it, each with its channel that is farthest out."""
    if np.isnan(scored.slot_scores).all():
        return []
    slot = int(np.nanargmax(scored.slot_scores))
    scores = scored.view_scores[slot]
    edges = layout.edges
    found = list[Reason]()
    for view in np.argsort(-scores, kind="stable")[:_MAX_REASONS].tolist():
        if found and not scores[view] >= _MIN_SCORE_SHARE * np.nanmax(scores):
            break
        names = layout.views[view]
        within = int(np.nanargmax(scored.misfit[slot, edges[view] : edges[view + 1]]))
        at = edges[view] + within
        field = " & ".join(names)
        observed = float(values[slot, layout.columns[at]])
        expected = float(layout.centre[at] + layout.scale[at] * scored.expected[slot, at])
        subject, channel = (field, "it") if len(names) == 1 else (f"the view {field}", names[within])
        rest = "the other views" if len(layout.views) > 1 else "its neighbours in time"
        text = f"{subject} disagrees with {rest}: {channel} is {observed:.5g}, where {expected:.5g} would fit"
        found.append(Reason(field, None, observed, expected, text))
    return found
