"""Alerts and shifts in 2,000 unchanging windows of events, with the default detectors and the alert policy."""

from benchmarks.events.generators import Shape, independent, swinging
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas import config
from regimewatch.schemas.messages import Alert

SEEDS = range(900, 906)


def count(generator, shape, seed):
    toml = f'[streams.s]\nkind = "events"\nattributes = ["a", "b", "c"]\nwindow = "1h"\nslot = "{3600 // shape.slots}s"'
    results = Results()
    Monitor(Plan.of("s", config.parse(toml).streams["s"]), "").update(generator(seed, [1], shape).windows, results)
    alerts = [message.status for message in results.messages if isinstance(message, Alert)]
    return alerts.count("open"), len(results.messages) - len(alerts) - 1


def main():
    for generator in (independent, swinging):
        for events in (20, 100, 1000, 5000):
            alerts, shifts = zip(
                *(count(generator, Shape(events=events, length=(2000, 2000)), seed) for seed in SEEDS), strict=True
            )
            print(f"{generator.__name__:12} {events:5} events a window: alerts {alerts}, shifts {shifts}", flush=True)


if __name__ == "__main__":
    main()
