"""Runs Regimewatch on a frame of events from outside, as a user would."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def _run(folder, events, command, *flags):
    events.to_csv(Path(folder, "events.csv"), index=False)
    arguments = [sys.executable, "-m", "regimewatch.console", command, "events.csv", *flags]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"`{command}` exited with {done.returncode}: {done.stderr}")
    return done.stdout


def configuration(stream):
    settings = {"kind": "events", "time": "time"} | stream
    return "[streams.s]\n" + "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())


def init(events):
    """The configuration that `init` writes."""
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, events, "init", "--stream", "s")
        return Path(folder, "regimewatch.toml").read_text()


def scan(events, config):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "regimewatch.toml").write_text(config)
        return [json.loads(line) for line in _run(folder, events, "scan", "--jsonl").splitlines()]


def _seconds(stamp):
    return pd.Timestamp(stamp).timestamp() if stamp else float("inf")


def alerts(messages):
    """A row for each alert. `why` is the reason that an operator was first told."""
    rows = {}
    for message in messages:
        if message["type"] == "alert":
            why = message["reasons"][0]["text"] if message["reasons"] else ""
            opened = {"key": message["key"], "raised": _seconds(message["raised_at"]), "why": why}
            rows.setdefault(message["id"], opened)["end"] = _seconds(message["ended_at"])
    return pd.DataFrame(list(rows.values()), columns=["key", "raised", "end", "why"])


def regimes_at(shifts, times):
    """The regime of a stream without keys at each of those times; -1 before the first."""
    entered = np.array([-1, *(shift["to_regime"] for shift in shifts)])
    return entered[np.searchsorted([_seconds(shift["at"]) for shift in shifts], times, side="right")]
