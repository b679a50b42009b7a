"""Messages as polars frames. The columns and their types are the same whatever was found."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
import polars as pl

from regimewatch.pipeline.engine.results import Scores
from regimewatch.schemas.messages import VERSION, Alert, Incident, RegimeShift

_TIME = pl.Datetime("us", "UTC")
_REASONS = pl.List(
    pl.Struct(
        {"field": pl.String, "value": pl.String, "observed": pl.Float64, "expected": pl.Float64, "text": pl.String}
    )
)
_COMMON = {"type": pl.String, "version": pl.Int64, "stream": pl.String, "key": pl.String}
_ALERT = _COMMON | {
    "id": pl.String,
    "status": pl.String,
    "started_at": _TIME,
    "raised_at": _TIME,
    "ended_at": _TIME,
    "severity": pl.String,
    "score": pl.Float64,
    "detectors": pl.List(pl.String),
    "reasons": _REASONS,
    "models": pl.List(pl.Struct({"detector": pl.String, "version": pl.String})),  # polars has no type for a dict
    "resolution": pl.String,
    "previous": pl.String,
    "last_seen": _TIME,
}
_INCIDENT = {name: _ALERT[name] for name in Incident.__struct_fields__ if name in _ALERT} | {
    "key_count": pl.Int64,
    "keys": pl.List(pl.String),
    "key_prefix": pl.String,
    "peer_group": pl.String,
    "alert_count": pl.Int64,
    "worst_alert": pl.String,
}
_SHIFT = _COMMON | {
    "id": pl.String,
    "at": _TIME,
    "from_regime": pl.Int64,
    "to_regime": pl.Int64,
    "is_new": pl.Boolean,
    "reasons": _REASONS,
    "merged": pl.Boolean,
}


def alert_frame(alerts: Iterable[Alert]) -> pl.DataFrame:
    rows = _rows(alerts)
    for row in rows:
        row["models"] = [{"detector": name, "version": version} for name, version in row["models"].items()]
    return _frame(rows, _ALERT).sort("raised_at", maintain_order=True)


def incident_frame(incidents: Iterable[Incident]) -> pl.DataFrame:
    return _frame(_rows(incidents), {"type": pl.String} | _INCIDENT).sort("raised_at", maintain_order=True)


def shift_frame(shifts: Iterable[RegimeShift]) -> pl.DataFrame:
    return _frame(_rows(shifts), _SHIFT).sort("at", maintain_order=True)


def score_frame(stream: str, runs: Sequence[Scores]) -> pl.DataFrame:
    """From the engine's arrays, since there may be millions."""
    run_of_row = np.repeat(np.arange(len(runs)), [len(run.scores) for run in runs])
    slot_scores = [slots for run in runs for slots in run.slot_scores_or_none()]
    scores = np.concatenate([run.scores for run in runs])
    return pl.select(
        type=pl.lit("score"),
        version=pl.lit(VERSION, pl.Int64),
        stream=pl.lit(stream),
        key=pl.Series([run.key for run in runs]).gather(run_of_row),
        detector=pl.Series([run.detector for run in runs]).gather(run_of_row),
        start=pl.Series(np.concatenate([run.starts for run in runs])).cast(_TIME),
        end=pl.Series(np.concatenate([run.ends for run in runs])).cast(_TIME),
        score=pl.Series(np.where(np.isfinite(scores), scores, np.nan), nan_to_null=True),
        slot_scores=pl.Series(slot_scores, dtype=pl.List(pl.Float64)),
    ).sort("start", maintain_order=True)


def _rows(messages: Iterable[Alert | Incident | RegimeShift]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = msgspec.to_builtins(list(messages), builtin_types=[datetime])
    return rows


def _frame(rows: list[dict[str, Any]], schema: Mapping[str, Any]) -> pl.DataFrame:
    return pl.DataFrame({name: pl.Series([row[name] for row in rows], dtype=kind) for name, kind in schema.items()})
