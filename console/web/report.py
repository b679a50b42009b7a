"""`scan --report`: the page's own scripts, with the API's answers beside them, in one file."""

import re
from collections.abc import Container, Sequence, Sized
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
from pydantic_core import to_json

from regimewatch.console.terminal import printable
from regimewatch.console.web import assets
from regimewatch.console.web.answers import Episode, Health, Heatmap, IncidentState, KeyState, Overview
from regimewatch.console.web.evidence import evidence
from regimewatch.console.web.heatmap import MOST_ROWS, Columns, heatmap
from regimewatch.console.web.history import Span
from regimewatch.console.web.models import shapelet_model
from regimewatch.console.web.pictures import picture
from regimewatch.console.web.regime import regime_detail
from regimewatch.console.web.scanned import Scan, ScannedRecord
from regimewatch.console.web.similar import SIMILAR_CANDIDATES, similar_incidents
from regimewatch.console.web.timeline import CHANNELS, last_reading, pictures_of, settings_of, timeline
from regimewatch.pipeline.backtest.backtest import Outcome
from regimewatch.schemas.errors import RegimewatchError, UsageError
from regimewatch.schemas.messages import SEVERITIES

MOST_KEYS, MOST_INCIDENTS, MOST_ALERTS = 50, 150, 300
MOST_PICTURED_KEYS = 3
_POINTS, _EVIDENCE_POINTS = 600_000, 50_000  # shared among the series, to bound the file's size
_STAYS = 500
_IMPORT = re.compile(r'^import [^;]+ from "\./([\w.]+)";\n', re.MULTILINE)


def check_target(path: Path, source: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"Cannot write {path}: name a file in a folder that exists.")
    if path.exists() and source.exists() and path.samefile(source):
        raise UsageError(f"The report would overwrite {source}. Give it another name.")


def write_report(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise RegimewatchError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def report_html(scan: Scan, source: Path, outcome: Outcome) -> str:
    facts = outcome.facts
    health = Health(
        stream=scan.name,
        records=facts.records,
        keys=facts.keys,
        windows=facts.windows,
        warming_up=facts.warming_up,
        rejected=dict(facts.rejected),
        closed_until=None,
        open_alerts=sum(each.status == "open" for each in scan.episodes.values()),
        open_incidents=sum(each.status == "open" for each in outcome.incidents),
        notes=list(map(printable, outcome.notes)),
    )
    return _html(_contents(scan, source, health, outcome))


def _html(contents: dict[str, Any]) -> str:
    data = to_json(contents, inf_nan_mode="null").decode().replace("<", "\\u003c")
    style = (assets.STATIC / "style.css").read_text(encoding="utf-8")
    library = re.sub(r"<(?=/script|!--)", r"\\x3c", assets.chart_library().read_text(encoding="utf-8"))
    own = _bundle("main.js", set())
    policy = assets.policy(f"{assets.digest(library)} {assets.digest(own)}", assets.digest(style))
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>'
    scripts = (
        f'<script type="application/json" id="report">{data}</script>\n'
        f'<script>{library}</script>\n<script type="module">{own}</script>'
    )
    return assets.page(head, scripts)


def _bundle(module: str, seen: set[str]) -> str:
    """A file cannot import from itself, so the modules are joined. Their top-level names must differ."""
    if module in seen:
        return ""
    seen.add(module)
    text = (assets.STATIC / module).read_text(encoding="utf-8")
    needed = "".join(_bundle(name, seen) for name in _IMPORT.findall(text))
    return needed + re.sub(r"^export ", "", _IMPORT.sub("", text), flags=re.MULTILINE)


def _contents(scan: Scan, source: Path, health: Health, outcome: Outcome) -> dict[str, Any]:
    every = [IncidentState(**msgspec.to_builtins(each)) for each in outcome.incidents]
    every.sort(key=lambda each: (-SEVERITIES.index(each.severity), -each.key_count, -each.score, each.id))
    incidents = every[:MOST_INCIDENTS]
    ranked = sorted(scan.records.values(), key=lambda record: (-_worst(record), record.key))
    records = {record.key: record for record in ranked[:MOST_KEYS]}
    # Each incident needs its worst alert, whatever key that is on.
    worst = {each.worst_alert for each in incidents}
    alerts = [each for each in scan.episodes.values() if each.key in records or each.id in worst]
    alerts = sorted(
        sorted(alerts, key=lambda each: (each.id not in worst, -each.score))[:MOST_ALERTS], key=lambda each: -each.score
    )
    counts: dict[str, tuple[Sized, Sized]] = {
        "keys": (records, ranked),
        "incidents": (incidents, every),
        "alerts": (alerts, scan.episodes),
    }
    for name, (held, found) in counts.items():
        if len(held) < len(found):
            health.notes.append(
                f"This report holds the worst {len(held):,} of {len(found):,} {name}. `scan --incidents` gives all."
            )
    newest = sorted(every, key=lambda each: each.started_at, reverse=True)
    timelines = []
    for record in records.values():
        if whole := record.extent():
            channels = _channels(record, alerts)
            points = min(_POINTS // len(records) // (len(channels) + len(record.scored)), 10_000)
            timelines.append(timeline(record, whole.start, whole.end, channels, points))
    return {
        "source": source.name.encode(errors="replace").decode(),
        "streams": [settings_of(scan.name, scan.stream)],
        "overview": Overview(streams=[health], idle_seconds=None),
        "keys": [_state(record, outcome.warmup_left.get(key, 0)) for key, record in records.items()],
        "heatmap": _heatmap(scan, ranked, {alert.id for alert in alerts}),
        "timelines": timelines,
        "incidents": [
            {"incident": each, "earlier": similar_incidents(each, _before(each, newest)), "actions": []}
            for each in incidents
        ],
        "members": {alert.id: outcome.members[alert.id] for alert in alerts},
        "regimes": [regime_detail(each, number, 0, _STAYS) for each in records.values() for number in each.tallied],
        "evidence": [
            evidence(scan.records[alert.key], alert, min(_EVIDENCE_POINTS // len(alerts), 800)) for alert in alerts
        ],
        "pictures": [
            picture(record, detector)
            for record in ranked[:MOST_PICTURED_KEYS]
            if record.extent()
            for detector in pictures_of(scan.stream)
        ],
        "shapelets": shapelet_model(scan.name, scan.stream, None),
    }


def _before(incident: IncidentState, newest: Sequence[IncidentState]) -> list[IncidentState]:
    return list(islice((each for each in newest if each.started_at < incident.started_at), SIMILAR_CANDIDATES))


def _heatmap(scan: Scan, ranked: Sequence[ScannedRecord], held: Container[str]) -> Heatmap | None:
    """Of the whole file. A cell links to its alert, so only the alerts that the report holds get one."""
    if not (spans := [span for record in ranked if (span := record.extent())]):
        return None
    columns = Columns.over(Span(min(span.start for span in spans), max(span.end for span in spans)), scan.stream)
    drawn = [each for record in ranked[:MOST_ROWS] for each in record.episodes.values() if each.id in held]
    every = ((columns.of(each), 1) for each in scan.episodes.values())
    return heatmap(scan.name, columns, drawn, every, sum(bool(record.episodes) for record in ranked))


def _worst(record: ScannedRecord) -> float:
    return max((each.score for each in record.episodes.values()), default=0)


def _channels(record: ScannedRecord, alerts: Sequence[Episode]) -> list[str]:
    """Of many channels, those that its alerts name come first."""
    known = record.stream.measures
    named = [each.field for alert in alerts if alert.key == record.key for each in alert.reasons if each.field in known]
    return sorted(list(dict.fromkeys(named + known))[: 2 * CHANNELS], key=known.index)


def _state(record: ScannedRecord, warmup_left: int) -> KeyState:
    stay = record.history[-1] if record.history else None
    still_open = [each for each in record.episodes.values() if each.status == "open"]
    latest = max(record.episodes.values(), key=lambda each: (each.started_at, each.id), default=None)
    return KeyState(
        stream=record.name,
        key=record.key,
        warmup_left=warmup_left,
        regime=stay.regime if stay else None,
        regime_name=None,
        regime_since=stay.started_at if stay else None,
        alert=max(still_open, key=lambda each: each.score, default=latest),
        open_alerts=len(still_open),
        last_reading=last_reading(record.stream, record.labelled(record.runs[-1])) if record.runs else None,
    )
