"""`scan`: a backtest, as a summary or as messages."""

import sys
from pathlib import Path

import msgspec

from regimewatch.console.progress import progress_bar
from regimewatch.console.summary import Summary, count
from regimewatch.console.terminal import note, printable
from regimewatch.pipeline.backtest.backtest import Backtest, Outcome
from regimewatch.pipeline.backtest.noise import neighbours_of
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.formats.files.inputs import Input, files_of, label_of
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.text import printable_json


def run_scan(
    name: str,
    stream: Stream,
    data: Input,
    *,
    jsonl: bool = False,
    scores: bool = False,
    incidents: bool = False,
    report: Path | None = None,
) -> Outcome:
    summary = Summary(stream)
    encoder = msgspec.json.Encoder()
    if report:
        from regimewatch.console.web.report import check_target, report_html, write_report  # slow to import
        from regimewatch.console.web.scanned import Scan

        for file in files_of(data):  # now, and not after a long scan
            check_target(report, file.path)
        found = Scan(name, stream)
    with progress_bar(plain=jsonl and sys.stdout.isatty()) as progress:
        backtest = Backtest(Plan.of(name, stream), progress, noise_at=None if jsonl else neighbours_of(stream))
        for results in backtest.of_file(data):
            if report:
                found.add(results)
            if jsonl:
                lines = encoder.encode_lines(results.in_time_order(name, scores=scores))
                sys.stdout.buffer.write(printable_json(lines).encode())
                continue
            summary.add([*results.messages, *(change.alert for change in results.changes)])
            for tally in results.regime_counts:
                summary.windows[tally.key, tally.regime] += tally.windows

    outcome = backtest.outcome(data)
    facts, notes = outcome.facts, list(map(printable, outcome.notes))
    if incidents:
        sys.stdout.buffer.write(printable_json(encoder.encode_lines(outcome.messages)).encode())
    if not jsonl:
        keys = f", {count(facts.keys, 'key')}" if stream.key else ""
        zone = stream.timezone or "UTC"
        print(f"{name}: {count(facts.records, 'record')}{keys}, {count(facts.windows, 'window')}. Times are in {zone}.")
        summary.incidents = outcome.incidents
        if noise := backtest.noise():
            notes.insert(0, str(noise))
        print(*summary.lines(), *([""] * bool(notes)), *notes, sep="\n")
    elif notes:
        note("\n".join(notes))
    if report:
        write_report(report, report_html(found, label_of(data), outcome))
        note(printable(f"Wrote {report}."))
    return outcome
