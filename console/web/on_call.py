"""The routes of the API for incidents, and for what operators do about them."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field

from regimewatch.agents.store import actions
from regimewatch.agents.store.database import Database
from regimewatch.console.web import answers, incidents
from regimewatch.console.web.parameters import Id, Limit, Offset, Search, Text, chosen_streams, known_stream
from regimewatch.schemas.config import Config
from regimewatch.schemas.durations import Duration
from regimewatch.schemas.errors import UsageError
from regimewatch.schemas.messages import Severity


class Why(BaseModel):
    model_config = ConfigDict(extra="forbid")
    note: Text | None = Field(None, description="It is kept with the action.")


class Request(Why):
    length: Text = Field("1h", alias="for", description="Of a snooze, such as `30m`. `0s` ends one.")


def add_routes(router: APIRouter, config: Config, database: Database) -> None:
    def act(target: str, action: actions.Action, body: Request) -> answers.ActionOutcome:
        try:
            length = Duration.parse(body.length)
        except ValueError as error:
            raise UsageError(f"for: {error}.") from None
        with database.transaction() as connection:
            outcome = actions.act(connection, list(config.streams), action, target, body.note, length)
        return answers.ActionOutcome(done=outcome.is_done, detail=outcome.text)

    @router.get("/incidents")
    def list_incidents(
        stream: Text | None = None,
        search: Search = "",
        status: Literal["open", "resolved"] | None = None,
        severity: Severity | None = None,
        order: Literal["newest", "worst"] = "newest",
        offset: Offset = 0,
        limit: Limit = 25,
    ) -> answers.Page[answers.IncidentState]:
        """Incidents as they stand. The worst are the open ones, the gravest and widest first."""
        streams, filters = chosen_streams(config, stream), {"status": status, "severity": severity}
        return incidents.list_incidents(database, streams, filters, search, offset, limit, worst_first=order == "worst")

    @router.get("/incidents/{incident_id}")
    def incident(incident_id: Id) -> answers.IncidentDetail:
        """An incident, its worst alert against normal windows, earlier ones like it, and what was done about it."""
        return incidents.incident_detail(database, config.streams, incident_id)

    @router.post("/incidents/{incident_id}/{action}")
    def act_on_incident(incident_id: Id, action: actions.Action, body: Request) -> answers.ActionOutcome:
        """Acknowledges, snoozes or closes an incident. On one that is resolved, it does nothing."""
        return act(incident_id, action, body)

    @router.post("/alerts/{alert_id}/{action}")
    def act_on_alert(alert_id: Id, action: actions.Action, body: Request) -> answers.ActionOutcome:
        """Closes an alert, or acknowledges or snoozes its incident."""
        return act(alert_id, action, body)

    @router.post("/keys/retire")
    def retire(stream: Text, body: Why, key: Text = "") -> answers.ActionOutcome:
        """Takes a key out of service: its alerts resolve, and it leaves the lists until it speaks again."""
        with database.transaction() as connection:
            outcome = actions.retire(connection, known_stream(config, stream), key, body.note)
        return answers.ActionOutcome(done=outcome.is_done, detail=outcome.text)
