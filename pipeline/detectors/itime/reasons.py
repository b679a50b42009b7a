"""Which view disagrees, in plain words."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.itime.layout import Layout
from regimewatch.pipeline.detectors.itime.scorer import Judged
from regimewatch.schemas.messages import Reason

_MOST, _CLOSE = 3, 0.75


def reasons(layout: Layout, values: NDArray[np.float64], judged: Judged) -> list[Reason]:
    """The worst view of the worst slot, and any close behind it, each with its channel that is farthest out."""
    if np.isnan(judged.slot_scores).all():
        return []
    slot = int(np.nanargmax(judged.slot_scores))
    scores, edges, found = judged.view_scores[slot], layout.edges, list[Reason]()
    for view in np.argsort(-scores, kind="stable")[:_MOST].tolist():
        if found and not scores[view] >= _CLOSE * np.nanmax(scores):
            break
        names, within = layout.views[view], int(np.nanargmax(judged.misfit[slot, edges[view] : edges[view + 1]]))
        at, field = edges[view] + within, " & ".join(names)
        observed = float(values[slot, layout.columns[at]])
        expected = float(layout.centre[at] + layout.scale[at] * judged.expected[slot, at])
        subject, channel = (field, "it") if len(names) == 1 else (f"the view {field}", names[within])
        rest = "the other views" if len(layout.views) > 1 else "its neighbours in time"
        text = f"{subject} disagrees with {rest}: {channel} is {observed:.5g}, where {expected:.5g} would fit"
        found.append(Reason(field, None, observed, expected, text))
    return found
