"""The labelled sets that sensor detection is measured on.

SKAB  github.com/waico/SKAB (Katser and Kozitsin); the published figures are from half of its files
NAB   github.com/numenta/NAB (Numenta); the published figures are from half of its files
ASD   github.com/zhhlee/InterFusion (Tsinghua NetMan)
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl


@dataclass
class Series:
    name: str
    seconds: np.ndarray
    values: np.ndarray
    """Row by channel."""
    anomalies: list[tuple[int, int]]
    """First and last rows."""
    window: int
    slot: int
    warmup: int | None = None
    culprits: list[set[int]] | None = None
    """For each anomaly, the channels at fault."""
    first_scored: int = 0

    def labels(self):
        marked = np.zeros(len(self.values), bool)
        for first, last in self.anomalies:
            marked[first : last + 1] = True
        return marked


class Span(NamedTuple):
    """An alert, in rows."""

    first: int
    """Of the window that raised it."""
    end: int
    known: int
    """The last row that was known when it was raised."""
    channel: int | None = None
    """That of its top reason."""


def skab(folder: Path):
    for path in sorted((folder / "skab").glob("*/*.csv")):
        table = pl.read_csv(path, separator=";", try_parse_dates=True, infer_schema_length=None)
        if "anomaly" in table.columns:
            edges = np.flatnonzero(np.diff(table["anomaly"].to_numpy() > 0, prepend=False, append=False))
            anomalies = [(first, end - 1) for first, end in edges.reshape(-1, 2).tolist()]
            seconds, values = table["datetime"].dt.epoch("s").to_numpy(), table[:, 1:9].to_numpy().astype(float)
            yield Series(f"{path.parent.name}/{path.name}", seconds, values, anomalies, 10, 1, 400, first_scored=400)


def nab(folder: Path):
    windows = json.loads((folder / "nab/windows.json").read_text())
    for path in sorted((folder / "nab").glob("*/*.csv")):
        name = f"{path.parent.name}/{path.name}"
        table = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
        table = table.sort("timestamp", maintain_order=True)
        seconds, values = table["timestamp"].dt.epoch("s").to_numpy(), table["value"].to_numpy().astype(float)
        spans = np.array(windows[name], "datetime64[s]").astype(int).reshape(-1, 2)
        anomalies = [(int(seconds.searchsorted(a)), int(seconds.searchsorted(b, "right")) - 1) for a, b in spans]
        interval, probation = int(np.median(np.diff(seconds))), min(int(0.15 * len(seconds)), 750)
        yield Series(name, seconds, values[:, None], anomalies, interval, interval, first_scored=probation)


def asd(folder: Path):
    """Each server's training days and then its test days, at a reading every five minutes."""
    for path in sorted((folder / "asd/interpretation_label").glob("*.txt")):
        train, test = (np.loadtxt(folder / f"asd/{part}/{path.name}.gz", delimiter=",") for part in ("train", "test"))
        anomalies, culprits = [], []
        for line in path.read_text().split():
            span, metrics = line.split(":")
            first, last = (len(train) + int(row) for row in span.split("-"))
            anomalies.append((first, last))
            culprits.append({int(metric) - 1 for metric in metrics.split(",")})
        values = np.concatenate((train, test))
        yield Series(path.stem, np.arange(len(values)) * 300, values, anomalies, 300, 300, None, culprits, len(train))
