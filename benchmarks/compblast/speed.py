"""CompBlast's speed in CPU time, and its fit, beside a plain port of the paper's sampler.

python -m benchmarks.compblast.speed
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.compblast.port import Port, bits_an_event, events_of
from benchmarks.events.generators import PATTERNS, Shape, Stream, cut, independent, pairing, stack, swinging
from regimewatch.pipeline.core.state import pack
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.detectors.compblast.decompose import Decomposer
from regimewatch.pipeline.detectors.compblast.sampler import SMOOTHING_EVENTS
from regimewatch.pipeline.detectors.compblast.vocabulary import Labels, Vocabulary
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.tensors import EventWindows


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The median CPU time. The first run, which may compile, is left out."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times[1:]))


def detect(stream: Stream) -> CompBlast:
    detector = CompBlast(stream.context, Options())
    detector.update(stream.windows)
    return detector


def resume(detector: CompBlast, state: State, windows: EventWindows) -> None:
    detector.load(state, CompBlast.state_version)
    detector.update(windows)


def port_for(stream: Stream, smoothing: float = SMOOTHING_EVENTS) -> Port:
    return Port(len(stream.context.fields), len(stream.windows.values[0]), stream.context.slots, smoothing)


def port_rate(stream: Stream) -> float:
    """Events a second through the port's B-Decomp alone, on the stream's first 200,000 events or so."""
    windows = [events_of(w) for w in cut(stream.windows, 0, min(100, 2 + 200_000 // stream.windows.totals()[0]))]
    port = port_for(stream)
    return sum(map(len, windows)) / seconds(lambda: [port.decompose(events, 1) for events in windows], 3)


def held_out(stream: Stream) -> tuple[float, float]:
    """Bits an event on half of each window after fitting the other half: this sampler's, and the port's best."""
    rng = np.random.default_rng(0)
    halves = [np.array_split(rng.permutation(events_of(window)), 2) for window in stream.windows]
    ports = []
    for smoothing in (0.01, SMOOTHING_EVENTS):
        port = port_for(stream, smoothing)
        ports.append(np.mean([bits_an_event(test, *port.decompose(fit, at)) for at, (fit, test) in enumerate(halves)]))

    run, slots, ours = stack((fit for fit, _ in halves), stream.windows.values), stream.context.slots, []
    vocabulary, decomposer, labels = Vocabulary(stream.context, 2000), Decomposer(Options()), Labels(run.values)
    for window, (fit, test) in zip(run, halves, strict=True):
        cells, _ = vocabulary.encode(window, labels)
        result = decomposer.decompose(cells, len(vocabulary.names), stream.context.seed(window.start))
        # Eq. 9 over the whole vocabulary, as the port has it. A pool's counts are shared among its values.
        a = np.full((port.attributes, port.values, port.components), SMOOTHING_EVENTS)
        counts = dict(zip(cells.rows.tolist(), result.counts[slots:], strict=True))
        for m, known in enumerate(vocabulary.known):
            codes, sizes = np.unique(fit[:, m + 1], return_counts=True)
            for code, size in zip(codes, sizes, strict=True):
                row = counts[known.get(run.values[m][code], m)]
                a[m, code] += size * row / row.sum()
        ours.append(bits_an_event(test, a / a.sum(axis=1, keepdims=True), result.table[:slots].astype(np.float64)))
    return float(np.mean(ours)), float(min(ports))


def main() -> None:
    print(f"{'whole detector':14}{'events':>8}{'us a window':>13}{'M events/s':>12}{'port':>7}{'ratio':>7}{'state':>9}")
    for generate in (independent, swinging):
        for events, length in ((20, 100), (100, 100), (1000, 100), (1000, 10), (100_000, 10)):
            stream = generate(1, PATTERNS[1], Shape(events=events, length=(length, length)))
            spent = seconds(partial(detect, stream), 3 if events > 1000 else 9)
            rate, port = stream.windows.counts.sum() / spent, port_rate(stream)
            state = len(pack(detect(stream).dump(), 1)) / 1000
            print(
                f"{generate.__name__:14}{events:8}{spent / len(stream.truth) * 1e6:13.0f}{rate / 1e6:12.2f}"
                f"{port / 1e6:7.2f}{rate / port:7.1f}{state:6.0f} kB  ({length} windows a segment)"
            )

    print("\nHeld-out bits an event (lower is better): this sampler, the port")
    for generate in (independent, swinging, pairing):
        for events in (1000, 20_000):
            ours, port = held_out(generate(2, PATTERNS[0], Shape(events=2 * events, length=(5, 5))))
            print(f"{generate.__name__:14}{events:8}{ours:9.3f}{port:9.3f}")

    print("\nMicroseconds a window of 1,000 events")
    stream = independent(3, (1,), Shape(length=(2200, 2200)))
    for history in (200, 2000):
        detector = CompBlast(stream.context, Options())
        detector.update(cut(stream.windows, 0, history))
        spent = seconds(partial(resume, detector, detector.dump(), cut(stream.windows, history, history + 200)), 15)
        print(f"after {history:5} windows  {spent / 200 * 1e6:6.0f}")
    for values in (10, 100, 1000):
        stream = independent(3, (1,), Shape(values=(values,) * 3, length=(400, 400)))
        print(f"{values:5} values each    {seconds(partial(detect, stream)) / 400 * 1e6:6.0f}")


if __name__ == "__main__":
    main()
