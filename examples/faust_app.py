"""The pipeline inside a Faust app of your own, with agents that hear its alerts and regime shifts.

Run it from this folder, after `regimewatch up`:  faust -A faust_app worker --without-web
"""

import os

import faust

import regimewatch

app = faust.App(os.environ.get("APP_ID", "doorkeeper"), broker=f"kafka://{os.environ['REGIMEWATCH_BROKERS']}")
topics = regimewatch.attach(app, os.environ.get("APP_CONFIG", "regimewatch.toml"))


@app.agent(topics.alerts)
async def page_someone(alerts):
    async for alert in alerts:
        print(f"alert {alert.status} at {alert.raised_at:%H:%M}, {alert.key}: {alert.reasons[0].text}")


@app.agent(topics.shifts)
async def note_regime(shifts):
    async for shift in shifts:
        print(f"shift of {shift.key} to regime {shift.to_regime}")
