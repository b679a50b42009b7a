"""A backtest from Python."""

import html
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from regimewatch._frames import alert_frame, incident_frame, score_frame, shift_frame
from regimewatch._settings import DEFAULT_STREAM, ConfigLike, one_stream
from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import sample_file, stream_name
from regimewatch.pipeline.backtest.backtest import Backtest, Outcome
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.formats.files.frames import Frame
from regimewatch.pipeline.formats.files.inputs import Input, label_of
from regimewatch.pipeline.windows.kept import keep
from regimewatch.schemas import config as configuration
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.messages import Alert, RegimeShift


def scan(data: Any, config: ConfigLike | None = None, *, stream: str | None = None) -> "ScanResult":
    """Finds the alerts and regime shifts in a table, exactly as the `scan` command and the live pipeline do.

    Args:
        data: A pandas or polars frame, eager or lazy, or the path of a file. Its rows may be in any order. A named
            index, or one of times, counts as a column.
        config: The path of a TOML file, its tables as a dict, or one stream's table. Without it, the settings are
            those that `regimewatch init` would write.
        stream: Which stream, if the configuration has several. If it names none, what to call the stream.

    Raises:
        InputError: The data cannot be read, or has no row that can be used.
        ConfigError: The configuration cannot be used.

    >>> import regimewatch
    >>> from regimewatch.testing import sample_readings
    >>> config = {"kind": "sensors", "time": "time", "key": "device", "channels": ["pressure"], "window": "1m"}
    >>> result = regimewatch.scan(sample_readings(), config)
    >>> [(alert["key"], alert["reasons"][0]["field"]) for alert in result.alerts.to_dicts()]
    [('pump-2', 'pressure')]
    """
    if config is None:
        source = _input(data, [])
        name = stream or (stream_name(source) if isinstance(source, Path) else DEFAULT_STREAM)
        proposal = propose(sample_file(source, None), label_of(source), name, {}, explains=False)
        name, tables = one_stream(configuration.parse_tables(proposal), name)
        settings = configuration.from_tables(tables).streams[name]
    else:
        name, tables = one_stream(config, stream)
        settings = configuration.from_tables(tables).streams[name]
        source = _input(data, settings.times)
    plan = Plan.of(name, settings)
    backtest = Backtest(plan)
    with threadpool_limits(1):  # as in the command, since threads would make sums depend on the core count
        parts = [
            replace(part, windows=[(key, keep(run, settings.attributes)) for key, run in part.windows])
            for part in backtest.of_file(source)
        ]
    return ScanResult(plan, tables, label_of(source), parts, backtest.outcome(source))


def _input(data: Any, time_fields: Sequence[str]) -> Input:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if not (frame := Frame.of(data, *time_fields[:1])):
        raise InputError(f"The data is a {type(data).__name__}. Give a pandas or polars frame, or the path of a file.")
    if not any(records for records, _ in replace(frame, table=frame.table.head(1)).records()):
        raise InputError("The frame has no rows. Give one with some.")
    return frame


class ScanResult:
    """What `scan` found. As the last value of a notebook's cell, it shows its report.

    The frames have the fields of the messages, and their times are in UTC.

    >>> import regimewatch
    >>> from regimewatch.testing import sample_readings
    >>> result = regimewatch.scan(sample_readings())
    >>> result
    <ScanResult of 'data': 1 alert, 4 regime shifts>
    >>> result.config["streams"]["data"]["channels"]
    ['pressure', 'flow']
    >>> result.rejected, result.notes
    ({}, [])
    """

    def __init__(self, plan: Plan, config: dict[str, Any], source: Path, parts: list[Results], outcome: Outcome):
        self.config = config
        """The configuration that was used. Change it and pass it to `scan` or `Watcher`."""
        self.rejected = dict(outcome.facts.rejected)
        """How many records could not be used, by cause."""
        self.notes = outcome.notes
        """Why records were not used, and why there may be no alerts."""
        self._plan = plan
        self._source = source
        self._parts = parts
        self._outcome = outcome
        self._messages = [message for part in parts for message in part.in_time_order(plan.name)]

    @cached_property
    def alerts(self) -> pl.DataFrame:
        """One row for each alert, as it stands at the end, in the order in which they were raised.

        >>> result.alerts.select("key", "status", "resolution").rows()
        [('pump-2', 'resolved', 'recovered')]
        """
        latest = {change.alert.id: change.alert for part in self._parts for change in part.changes}
        return alert_frame({each.id: latest[each.id] for each in self._messages if isinstance(each, Alert)}.values())

    @cached_property
    def incidents(self) -> pl.DataFrame:
        """One row for each incident, as it stands at the end, in the order in which they were raised.

        >>> result.incidents.select("keys", "status").rows()
        [(['pump-2'], 'resolved')]
        """
        return incident_frame(self._outcome.incidents)

    @cached_property
    def shifts(self) -> pl.DataFrame:
        """One row for each regime shift, in time order. A key's first regime counts as one.

        >>> result.shifts.filter(key="pump-2")["to_regime"].to_list()
        [1, 2, 1]
        """
        return shift_frame(each for each in self._messages if isinstance(each, RegimeShift))

    @cached_property
    def scores(self) -> pl.DataFrame:
        """One row for each window and detector, in time order. The score is null during warm-up.

        >>> result.scores.filter(detector="signal").top_k(1, by="score")["key"].item()
        'pump-2'
        """
        return score_frame(self._plan.name, [run for part in self._parts for run in part.scores])

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Writes the page of `scan --report`, which opens offline, and gives its path.

        >>> result.report("pumps.html").exists()
        True
        """
        from regimewatch.console.web.report import check_target, write_report  # slow to import

        check_target(Path(path), self._source)
        write_report(Path(path), self._html())
        return Path(path)

    def __repr__(self) -> str:
        counts = {"alert": len(self.alerts), "regime shift": len(self.shifts)}
        if self.rejected:
            counts["rejected record"] = sum(self.rejected.values())
        found = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
        return f"<ScanResult of {self._plan.name!r}: {found}>"

    def _repr_html_(self) -> str:
        """In a sandbox, so that the page and the notebook cannot reach each other."""
        return (
            '<iframe title="Regimewatch report" sandbox="allow-scripts" style="width: 100%; height: 720px; border: 0" '
            f'srcdoc="{html.escape(self._html())}"></iframe>'
        )

    def _html(self) -> str:
        from regimewatch.console.web.report import report_html
        from regimewatch.console.web.scanned import Scan

        found = Scan(self._plan.name, self._plan.stream)
        for part in self._parts:
            found.add(part)
        return report_html(found, self._source, self._outcome)
