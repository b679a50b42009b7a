"""`scan`: a backtest, as a summary or as messages."""

import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import msgspec

from regimewatch.console.progress import progress_bar
from regimewatch.console.summary import Summary, count
from regimewatch.console.terminal import note, printable
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.backtest.diagnosis import Facts, diagnose
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.messages import Alert, Message, RegimeShift
from regimewatch.schemas.streams import Stream


def run_scan(
    name: str, stream: Stream, path: Path, *, jsonl: bool = False, scores: bool = False, report: Path | None = None
) -> Summary:
    summary, encoder, pages = Summary(stream), msgspec.json.Encoder(), None
    if report:
        from regimewatch.console.web.report import Report  # slow to import

        pages = Report(report, path, name, stream)
    with progress_bar(plain=jsonl and sys.stdout.isatty()) as progress:
        backtest = Backtest(Plan.of(name, stream), progress)
        for results in backtest.of_file(path):
            if pages:
                pages.scan.add(results)
            if jsonl:
                sys.stdout.buffer.write(encoder.encode_lines(_in_time_order(name, results, scores)))
                continue
            summary.add(results.messages)
            for tally in results.tallies:
                summary.windows[tally.key, tally.regime] += tally.windows

    monitors = backtest.engine.monitors.values()
    if not monitors:
        causes = "".join(f"\n{line}" for line in rejection_lines(backtest.rejections))
        raise InputError(f"{path} has no record that can be used. Check it against the configuration.{causes}")
    windows = sum(monitor.warmup.windows for monitor in monitors)
    if not jsonl:
        keys = f", {count(len(monitors), 'key')}" if stream.key else ""
        zone = stream.timezone or "UTC"
        print(f"{name}: {count(backtest.records, 'record')}{keys}, {count(windows, 'window')}. Times are in {zone}.")
        print(*summary.lines(), sep="\n")
    remarks = list(rejection_lines(backtest.rejections))
    cold = [monitor.warmup.left for monitor in monitors if not monitor.warmup.over]
    counts = len(monitors), windows, len(cold), min(cold, default=0)
    remarks += diagnose(stream, Facts(backtest.records, backtest.rows, backtest.rejections.counts, {}, *counts))
    if remarks:
        (note if jsonl else print)("\n".join(remarks if jsonl else ["", *remarks]))
    if pages:
        pages.write(backtest, remarks)
        note(printable(f"Wrote {report}."))
    return summary


def _in_time_order(stream: str, results: Results, scores: bool) -> list[Message]:
    messages: list[Message] = list(results.messages)
    if scores:
        messages += [score for run in results.scores for score in run.messages(stream)]
    return sorted(messages, key=_when)


def _when(message: Message) -> datetime:
    if isinstance(message, Alert):
        return max(message.raised_at, message.ended_at or message.raised_at)
    return message.at if isinstance(message, RegimeShift) else message.start


def rejection_lines(rejections: Rejections) -> Iterator[str]:
    if rejections.counts:
        yield f"{count(rejections.counts.total(), 'record')} could not be used"
    for cause, number in rejections.counts.most_common():
        first = rejections.first[cause]
        lines = ", ".join(str(reject.origin) for reject in first) + (", ..." if number > len(first) else "")
        yield printable(f"  {cause}: {number:,} (line{'s' if number > 1 else ''} {lines}): {first[0].detail}")
