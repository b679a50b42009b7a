"""The JSON API."""

from itertools import chain
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from sqlalchemy import update

from regimewatch.agents.store import labels
from regimewatch.agents.store.database import Database
from regimewatch.console.web import answers, incidents, listings, on_call
from regimewatch.console.web.evidence import evidence
from regimewatch.console.web.export import as_csv
from regimewatch.console.web.fleet import stored_heatmap
from regimewatch.console.web.models import shapelet_model
from regimewatch.console.web.parameters import (
    Id,
    Limit,
    Number,
    Offset,
    Search,
    Text,
    Time,
    chosen_streams,
    known_stream,
    storable,
)
from regimewatch.console.web.pictures import picture
from regimewatch.console.web.regime import regime_detail
from regimewatch.console.web.stored import StoredHistory
from regimewatch.console.web.timeline import settings_of, timeline
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import NotFoundError
from regimewatch.schemas.messages import Label, Resolution, Severity
from regimewatch.schemas.tables import regimes


class Verdict(BaseModel):
    model_config = ConfigDict(extra="forbid")
    verdict: Literal["real", "false"] | None = Field(description="Null takes it back.")
    note: Text | None = None


class Name(BaseModel):
    model_config = ConfigDict(extra="forbid")
    name: Annotated[str, Field(max_length=200), AfterValidator(storable)] | None = Field(description="Null for none.")


def routes(config: Config, database: Database) -> APIRouter:
    problem: dict[str, Any] = {"model": answers.Problem}
    router = APIRouter(
        prefix="/api",
        responses={
            "4XX": problem | {"description": "The request is wrong, or refused."},
            503: problem | {"description": "Postgres or a model cannot be used."},
        },
    )
    every = list(config.streams)

    def known(stream: Text) -> str:
        return known_stream(config, stream)

    def chosen(stream: Text | None = None) -> list[str]:
        return chosen_streams(config, stream)

    def history_of(stream: Text, key: Text = "") -> StoredHistory:
        return StoredHistory(database, known(stream), config.streams[stream], key)

    def filtered(
        streams: Annotated[list[str], Depends(chosen)],
        key: Text | None = None,
        search: Search = "",
        status: Literal["open", "resolved"] | None = None,
        severity: Severity | None = None,
        resolution: Resolution | None = None,
        incident: Text | None = None,
    ) -> Any:
        return listings.select_alerts(
            streams, search, status, incident, key=key, severity=severity, resolution=resolution
        )

    @router.get("/streams")
    def streams() -> list[answers.StreamSettings]:
        """The configured streams."""
        return [settings_of(name, stream) for name, stream in config.streams.items()]

    @router.get("/overview")
    def overview() -> answers.Overview:
        """Each stream's health, as far as Postgres knows it."""
        return listings.overview(config, database)

    @router.get("/keys")
    def keys(
        streams: Annotated[list[str], Depends(chosen)], search: Search = "", offset: Offset = 0, limit: Limit = 25
    ) -> answers.Page[answers.KeyState]:
        """Keys with an open alert, the gravest first; then by their latest alert; then by name."""
        return listings.list_keys(database, {name: config.streams[name] for name in streams}, search, offset, limit)

    @router.get("/heatmap")
    def heatmap(
        name: Annotated[str, Depends(known)],
        search: Search = "",
        hours: Annotated[float | None, Query(gt=0, le=1_000_000, description="By default, 1,000 windows.")] = None,
    ) -> answers.Heatmap:
        """Keys against time, up to the stream's latest closed window, with the gravest alert in each cell."""
        return stored_heatmap(database, name, config.streams[name], search, hours)

    @router.get("/alerts")
    def alerts(
        query: Annotated[Any, Depends(filtered)],
        order: Literal["newest", "worst"] = "newest",
        offset: Offset = 0,
        limit: Limit = 25,
    ) -> answers.Page[answers.Episode]:
        """Episodes, with their verdicts."""
        return listings.list_alerts(database, query, offset, limit, worst_first=order == "worst")

    @router.get("/alerts.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
    def alerts_as_csv(query: Annotated[Any, Depends(filtered)]) -> StreamingResponse:
        """Every matching episode. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        batches = listings.every_alert(database, query)
        first = next(batches)  # an outage must show before the status is sent
        headers = {"Content-Disposition": 'attachment; filename="alerts.csv"'}
        return StreamingResponse(as_csv(chain([first], batches)), media_type="text/csv", headers=headers)

    @router.get("/alerts/{alert_id}")
    def alert(alert_id: Id) -> answers.Evidence:
        """An episode, its windows against normal ones, and earlier episodes that are like it."""
        found = listings.find_alert(database, every, alert_id)
        shown = evidence(history_of(found.stream, found.key), found)
        shown.incident = incidents.incident_of_alert(database, found.stream, found.id)
        return shown

    @router.put("/alerts/{alert_id}/verdict")
    def judge(alert_id: Id, body: Verdict) -> Verdict:
        """Marks an episode real or false, as `regimewatch label` does."""
        found = listings.find_alert(database, every, alert_id)
        with database.transaction() as connection:
            labels.record(connection, Label(verdict=body.verdict, alert_id=found.id, note=body.note), [found.stream])
        return body

    @router.get("/timeline")
    def key_timeline(
        history: Annotated[StoredHistory, Depends(history_of)],
        start: Time | None = None,
        end: Time | None = None,
        channel: Annotated[list[Text] | None, Query(max_length=24)] = None,
        points: Annotated[int, Query(ge=10, le=10_000, description="About so many for each series.")] = 1500,
    ) -> answers.Timeline:
        """A key over a span, by default its latest 1,000 windows. Thinning keeps each stretch's extremes."""
        return timeline(history, start, end, channel or (), points)

    @router.get("/picture")
    def key_picture(
        history: Annotated[StoredHistory, Depends(history_of)],
        detector: Text,
        start: Time | None = None,
        end: Time | None = None,
    ) -> answers.Picture:
        """The main picture of a detector's paper, from the key's kept windows. The span is as for the timeline."""
        return picture(history, detector, database, start, end)

    @router.get("/regime")
    def regime(
        history: Annotated[StoredHistory, Depends(history_of)], regime: Number, offset: Offset = 0, limit: Limit = 25
    ) -> answers.RegimeDetail:
        """What a regime is made of, how it differs from the usual one, and a page of its stays."""
        return regime_detail(history, regime, offset, limit)

    @router.put("/regime/name")
    def name_regime(history: Annotated[StoredHistory, Depends(history_of)], regime: Number, body: Name) -> Name:
        """Sets `regimes.name`."""
        name = (body.name or "").strip() or None
        own = regimes.c
        change = update(regimes).where(own.stream == history.name, own.key == history.key, own.regime == regime)
        with database.transaction() as connection:
            if not connection.execute(change.values(name=name)).rowcount:
                raise NotFoundError(f"The key {history.key!r:.80} of {history.name} has no regime {regime}.")
        return Name(name=name)

    @router.get("/shapelets")
    def shapelets(name: Annotated[str, Depends(known)]) -> answers.ShapeletModel:
        """The shapelet model in service."""
        return shapelet_model(name, config.streams[name], database)

    on_call.add_routes(router, config, database)
    return router
