"""Each paper's main picture, as Plotly's `data` and `layout`. The page and `regimewatch.methods` both draw these."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.console.terminal import printable

Figure = dict[str, Any]
Floats = NDArray[np.float64]
Axis = NDArray[Any]
"""Times on the wall clock as datetime64, or plain numbers."""


_COLOURS = ("#3b7dd8", "#e08a00", "#1c9a5a", "#d0434b", "#8e63ce", "#9c6b4f", "#d868b0", "#17a2b8")
_GREY, _RED, _GREEN, _GRID = "#8892a0", "#d0434b", "#1c9a5a", "#8892a033"
_HEATMAP = {"type": "heatmap", "showscale": False, "ygap": 1}
"""Without a gap, Plotly sets an inline style, which the page's policy forbids."""
_ROW_GAP = 30
_MAX_LINES = 8
_MAX_PROFILES = 200
_MAX_TITLE = 90
_SHAPELETS_DRAWN = 3


def _text(text: str) -> str:
    """Plotly reads tags in any text, and %{...} in some. It turns these entities back into characters."""
    brief = printable(text if len(text) <= _MAX_TITLE else f"{text[:_MAX_TITLE]}…")
    return re.sub("[&<>%]", lambda found: f"&#{ord(found[0])};", brief)


def _plain(values: NDArray[Any]) -> list[Any]:
    if values.ndim > 1:
        return [_plain(row) for row in values]
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values, "ms").tolist())
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values.tolist()]


def _axis(values: Axis) -> list[Any]:
    return _plain(values) if values.dtype.kind == "M" else list(values.tolist())


def _colour(number: int) -> str:
    return _GREY if number < 0 else _COLOURS[number % len(_COLOURS)]


def _line(x: list[Any], y: Floats, name: str, colour: str, width: float = 1.2) -> dict[str, Any]:
    return {"x": x, "y": _plain(y), "name": _text(name), "mode": "lines", "line": {"color": colour, "width": width}}


def _lines(x: list[Any], table: Floats, names: Sequence[str]) -> list[dict[str, Any]]:
    """The first few columns, each in its own standard deviations."""
    return [
        _line(x, (column - column[known].mean()) / (column[known].std() or 1), name, _colour(at), 1)
        for at, (column, name) in enumerate(zip(table.T[:_MAX_LINES], names, strict=False))
        if (known := np.isfinite(column)).any()
    ]


def _strip(x: list[Any], numbers: NDArray[np.int64], noun: str) -> list[dict[str, Any]]:
    """A band in the colour of each number. A negative one is left blank."""
    top = max(int(numbers.max()), 1)
    scale = [[number / top, _colour(number - 1)] for number in range(top + 1)]
    colours = {"colorscale": scale, "zmin": 0, "zmax": top}
    z = [[number if number >= 0 else None for number in numbers.tolist()]]
    return [{**_HEATMAP, "x": x, "z": z, **colours, "hovertemplate": f"%{{x}}<br>{noun} %{{z}}<extra></extra>"}]


class _Stack:
    """Rows, one above the other. They share the first one's horizontal axis, unless they have one of their own."""

    def __init__(self) -> None:
        self._rows: list[tuple[str, int, list[dict[str, Any]], dict[str, Any], dict[str, Any] | None]] = []

    def add(
        self,
        title: str,
        height: int,
        traces: list[dict[str, Any]],
        y: dict[str, Any] | None = None,
        x: dict[str, Any] | None = None,
    ) -> None:
        self._rows.append((title, height, traces, y or {}, x))

    def figure(self) -> Figure:
        shared = [at for at, row in enumerate(self._rows) if row[4] is None]
        has_labels = [row[4] is not None or at == shared[-1] for at, row in enumerate(self._rows)]
        total = sum(row[1] + _ROW_GAP for row in self._rows) + _ROW_GAP * sum(has_labels[:-1])
        layout: dict[str, Any] = {"height": total + 50, "margin": {"l": 60, "r": 12, "t": 6, "b": 44}}
        layout |= {"showlegend": False, "hovermode": "closest", "annotations": []}
        data, top = [], total
        for at, (title, height, traces, y, x) in enumerate(self._rows):
            top -= _ROW_GAP
            number = at + 1 if at else ""
            grid = {"gridcolor": _GRID, "zeroline": False, "automargin": True}
            domain = [max(top - height, 0) / total, top / total]
            layout[f"yaxis{number}"] = {"domain": domain, "anchor": f"x{number}", "nticks": 4, **grid, **y}
            layout[f"xaxis{number}"] = {"anchor": f"y{number}", "showticklabels": has_labels[at], **grid, **(x or {})}
            if x is None and at:
                layout[f"xaxis{number}"]["matches"] = "x"
            corner = {"xref": "paper", "yref": "paper", "x": 0, "y": domain[1], "xanchor": "left", "yanchor": "bottom"}
            layout["annotations"].append({"text": _text(title), "showarrow": False, "font": {"weight": 600}, **corner})
            data += [trace | {"xaxis": f"x{number}", "yaxis": f"y{number}"} for trace in traces]
            top -= height + _ROW_GAP * has_labels[at]
        return {"data": data, "layout": layout}


def components(starts: Axis, regimes: NDArray[np.int64], activity: Floats, names: Sequence[str]) -> Figure:
    """CompBlast's figure 1: the regimes, above the events of each component in each slot."""
    x, stack = _axis(starts), _Stack()
    stack.add("Regimes", 22, _strip(x, regimes, "regime"), {"visible": False})
    for at, name in enumerate(names):
        if activity[:, at].sum() >= 1:
            line = _line(x, activity[:, at], f"component {at + 1}", _GREY) | {"fill": "tozeroy"}
            stack.add(f"Component {at + 1}: {name}", 52, [line], {"nticks": 3})
    return stack.figure()


def features(
    times: Axis, readings: Floats, names: Sequence[str], vectors: Floats, clusters: NDArray[np.int64], scores: Floats
) -> Figure:
    """UFEKT's figure 1: the series with its clusters, and the feature vectors that they were found in."""
    x, stack = _axis(times), _Stack()
    numbers = np.where(clusters < 0, -1, clusters + 1)
    stack.add("Clusters", 22, _strip(x, numbers, "cluster"), {"visible": False})
    stack.add("Readings, in standard deviations", 110, _lines(x, readings, names))
    scaled = vectors / np.maximum(np.abs(vectors).max(axis=0), 1e-300)
    heat = {**_HEATMAP, "x": x, "y0": 1, "z": _plain(scaled.T.round(2)), "colorscale": "RdBu", "zmid": 0}
    stack.add("Features", 130, [heat], {"autorange": "reversed"})
    stack.add("Outlier score", 70, [_line(x, scores, "score", _RED)])
    if vectors.shape[1] > 2:  # the first is about the same for every subsequence
        marker = {"size": 4, "color": [_colour(cluster) for cluster in clusters.tolist()]}
        points = {"x": _plain(vectors[:, 1]), "y": _plain(vectors[:, 2]), "mode": "markers", "marker": marker}
        stack.add("Feature 3 against feature 2, by cluster", 220, [points | {"text": x, "hoverinfo": "text"}], x={})
    return stack.figure()


def meta_features(
    starts: Axis, standard: Floats, scores: Floats, is_outlier: NDArray[np.bool_], name: str, axes: list[str]
) -> Figure:
    """MFAD's figure 1B: each subsequence as a point, in the two meta-features where the outliers stand out most."""
    x, stack = _axis(starts), _Stack()
    colours = [_RED if odd else _GREY for odd in is_outlier.tolist()]
    bars = {"type": "bar", "x": x, "y": _plain(scores), "marker": {"color": colours, "line": {"width": 0}}}
    stack.add("Distance outside the boundary", 90, [bars | {"name": "score"}])
    worst = np.argsort(-scores, kind="stable")[: max(int(is_outlier.sum()), 1)]
    across, up = np.argsort(-np.abs(standard[worst]).mean(axis=0), kind="stable")[:2].tolist()
    points = {"x": _plain(standard[:, across]), "y": _plain(standard[:, up]), "text": x, "hoverinfo": "text"}
    title = f"{name}: {axes[up]} against {axes[across]}, in spreads from the median"
    stack.add(title, 240, [points | {"mode": "markers", "marker": {"color": colours, "size": 6}}], x={})
    usual = np.flatnonzero(~is_outlier)
    drawn = [*usual[:: len(usual) // _MAX_PROFILES + 1].tolist(), *worst[:_MAX_LINES].tolist()]
    lines = [_line(axes, standard[at], str(x[at]), colours[at], 2 if is_outlier[at] else 0.4) for at in drawn]
    stack.add("The same in every meta-feature", 160, lines, x={"type": "category"})
    return stack.figure()


def disagreement(
    times: Axis, views: Sequence[tuple[Sequence[str], Floats]], scores: Floats, threshold: float
) -> Figure:
    """ITime's figure 8: how far each view disagrees, above the readings of those that do so most."""
    x, stack = _axis(times), _Stack()
    worst = np.sort(np.argsort(-np.nan_to_num(scores).max(axis=0), kind="stable")[:_MAX_LINES]).tolist()
    names = [" & ".join(names) for names, _ in views]
    lines = [_line(x, scores[:, at], names[at], _colour(at)) for at in worst]
    limit = _line([x[0], x[-1]], np.full(2, threshold), "threshold", _GREY, 1)
    limit["line"]["dash"] = "dash"
    stack.add("Disagreement of each view", 120, [*lines, limit])
    for at in worst:
        own = [line | {"line": {"color": _colour(at), "width": 1}} for line in _lines(x, views[at][1], views[at][0])]
        stack.add(f"{names[at]}, in standard deviations", 70, own)
    return stack.figure()


def shapelets(display: dict[str, Any]) -> Figure:
    """The patent's figures 8 and 9: the ROC curve with the error range, and the heaviest shapelets over their match."""
    stack, within = _Stack(), display["range"]
    false_alarms, missed = (
        np.array([corner[name] for corner in display["roc"]]) for name in ("false_alarms", "missed")
    )
    right, bottom = (1, 1 - within["share"]) if within["error"] == "missed" else (within["share"], 0)
    shade = {"x": [0, right, right, 0], "y": [bottom, bottom, 1, 1], "mode": "none", "hoverinfo": "skip"}
    shade |= {"fill": "toself", "fillcolor": _GRID}
    curve = _line(_plain(false_alarms), 1 - missed, "ROC", _colour(0), 2.5)
    title = f"Held-out partial AUC {display['partial_auc']:.3f}, {within['text']}"
    stack.add(title, 200, [shade, curve], {"title": {"text": "anomalies caught"}}, {"range": [-0.02, 1.02]})
    for shapelet in display["shapelets"][:_SHAPELETS_DRAWN]:
        example = display["examples"][shapelet["example"]]
        traces = []
        for values, first, colour, width in (
            (example["values"], 0, _GREY, 1),
            (shapelet["values"], shapelet["offset"], _RED if shapelet["kind"] == "fault" else _GREEN, 3),
        ):
            slots = example["first_slot"] + (first + np.arange(len(values))) * display["slots_per_value"]
            traces.append(_line(slots.tolist(), np.array(values), shapelet["channel"], colour, width))
        sign = "a fault" if shapelet["kind"] == "fault" else "normal"
        stack.add(f"Shapelet {shapelet['number']}, in {shapelet['channel']}: a sign of {sign}", 90, traces, x={})
    return stack.figure()
