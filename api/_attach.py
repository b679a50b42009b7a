"""The live pipeline in the caller's Faust app."""

import os
from dataclasses import dataclass

import faust
from faust.types import TopicT

from regimewatch._settings import ConfigLike, tables_of
from regimewatch.agents.embedded import WorkerService, typed_topic
from regimewatch.agents.kafka.topics import ALERTS, DEAD_LETTERS, INCIDENTS, SHIFTS
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas import config as configuration
from regimewatch.schemas.connections import BROKERS_VARIABLE
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.messages import Alert, DeadLetter, Incident, RegimeShift

_KAFKA_PORT = 9092


@dataclass(frozen=True, slots=True)
class Subscriptions:
    """The output topics, for your own agents. Keys are "stream/key", and values are message objects.

    >>> import faust, regimewatch
    >>> topics = regimewatch.attach(faust.App("plant"), config)
    >>> topics.alerts.get_topic_name(), topics.shifts.get_topic_name()
    ('regimewatch.alerts', 'regimewatch.regime-shifts')
    """

    alerts: TopicT
    """Of `Alert`."""
    shifts: TopicT
    """Of `RegimeShift`."""
    dead_letters: TopicT
    """Of `DeadLetter`."""
    incidents: TopicT
    """Of `Incident`. Their keys are "stream/id"."""


def attach(app: faust.App, config: ConfigLike, *, listen: str | None = None) -> Subscriptions:
    """Adds a worker's agents to your app. `faust -A yourmodule worker` then does all that `regimewatch run` does.

    The worker starts and stops with the app, and a failure of the worker ends the app. So that your agents get no alert
    from an aborted transaction, the app's consumer reads only committed messages, from all of its topics.

    Args:
        app: An app that has not started.
        config: The path of a TOML file, its tables as a dict, or one stream's table. If neither it nor the environment
            names the brokers, the app's are used.
        listen: "[HOST:]PORT" for /metrics, /healthz and /readyz.

    Raises:
        ConfigError: The configuration cannot be used.

    >>> import faust, regimewatch
    >>> app = faust.App("plant", broker="kafka://localhost:9092")
    >>> topics = regimewatch.attach(app, config)
    >>> @app.agent(topics.alerts)
    ... async def page(alerts):
    ...     async for alert in alerts:
    ...         print(alert.key, alert.reasons[0].text)
    >>> "regimewatch.detect" in app.agents
    True
    """
    tables = tables_of(config)
    settings = configuration.from_tables(tables)
    for name, stream in settings.streams.items():
        Plan.of(name, stream)  # a wrong detector is reported now, and not when the app starts
    if app.started:
        raise ConfigError("The app has already started. Call `attach` where its agents are defined.")
    if f"{settings.name}.detect" in app.agents:
        raise ConfigError(f"The app already has the pipeline {settings.name!r}. Give the second another `name`.")
    if "brokers" not in tables.get("kafka", {}) and not os.environ.get(BROKERS_VARIABLE):
        hosts = (f"{url.host_subcomponent}:{url.port or _KAFKA_PORT}" for url in app.conf.broker if url.host)
        settings.kafka.brokers = ",".join(hosts) or settings.kafka.brokers
    WorkerService(app, settings, listen)
    return Subscriptions(
        alerts=typed_topic(app, settings.topic(ALERTS), Alert),
        shifts=typed_topic(app, settings.topic(SHIFTS), RegimeShift),
        dead_letters=typed_topic(app, settings.topic(DEAD_LETTERS), DeadLetter),
        incidents=typed_topic(app, settings.topic(INCIDENTS), Incident),
    )
