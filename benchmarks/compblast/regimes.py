"""How well regimes are recovered on generated streams, beside the paper's rule, a chi-squared test and k-means.

A shift counts from the window that decided it, except in the column `backdated`. The delay is the mean number of
windows by which shifts were backdated. As in the paper, k-means sees the whole stream and knows the number of regimes.

python -m benchmarks.compblast.regimes [--seed N] [--seeds N]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import chi2
from sklearn.cluster import KMeans

from benchmarks.events import generators
from benchmarks.events.generators import PATTERNS, Floats, Ints, Shape, Stream, macro_f1, regimes_of
from benchmarks.tables import show, spread
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.detectors.protocol import Shift

Generator = Callable[[int, Sequence[int], Shape], Stream]
HARD = Shape(events=5000)
wandering = partial(generators.swinging, memory=0.7)

CASES: dict[str, tuple[Generator, Shape]] = {
    "paper, 20 events": (generators.independent, Shape(events=20)),
    "paper, 100 events": (generators.independent, Shape(events=100)),
    "paper, 1,000 events": (generators.independent, Shape()),
    "paper, 100,000 events": (generators.independent, Shape(events=100_000, length=(4, 4))),
    "swinging mix": (generators.swinging, replace(HARD, swing=20)),
    "swinging, 16 components": (generators.swinging, replace(HARD, swing=20, components=16)),
    "swinging, wandering": (wandering, replace(HARD, swing=20)),
    "swinging, slot = window": (generators.swinging, replace(HARD, swing=20, slots=1)),
    "bursting": (generators.bursting, Shape(events=10_000, values=(100, 100), swing=20, components=8)),
    "bursting, 16 components": (generators.bursting, replace(HARD, swing=20, components=16)),
    "weekends": (generators.weekly, Shape(swing=2)),
    "pairing only": (generators.pairing, HARD),
    "matching only": (generators.matching, HARD),
    "one attribute only": (generators.one_attribute, HARD),
    "slow drift": (generators.drifting, Shape(length=(20, 20))),
}


def varied(seed: int, events: int | None = None) -> Shape:
    """A shape drawn at random, so that no constant can suit one size alone."""
    rng = np.random.default_rng([seed, 1])
    longest = int(rng.choice([5, 12, 30, 100], p=[0.35, 0.35, 0.25, 0.05]))
    return Shape(
        events=events or int(rng.choice([200, 1000, 5000])),
        values=tuple(rng.choice([8, 20, 50, 100, 400], rng.choice([2, 2, 3, 3, 4, 6, 9])).tolist()),
        slots=int(rng.choice([1, 4, 10, 24])),
        length=(max(3, longest // 3), longest),
        skew=[(0.05, 0.2), (0.1, 0.5), (0.5, 1.0)][rng.integers(3)],
        swing=float(rng.choice([1, 4, 20])),
        components=int(rng.choice([4, 5, 6, 8, 12])),
    )


def streams(seeds: range) -> Iterator[tuple[str, list[Stream]]]:
    runs = [(seed * len(PATTERNS) + at, pattern) for seed in seeds for at, pattern in enumerate(PATTERNS)]
    for name, (generate, shape) in CASES.items():
        yield name, [generate(seed, pattern, shape) for seed, pattern in runs]
    runs = [(seed * 3 + extra, pattern) for seed, pattern in runs for extra in range(3)]
    for generate in (
        generators.independent,
        generators.swinging,
        generators.pairing,
        generators.matching,
        generators.one_attribute,
    ):
        yield f"varied: {generate.__name__}", [generate(seed, pattern, varied(seed)) for seed, pattern in runs]
    shapes = [replace(varied(seed), values=varied(seed).values[:1]) for seed, _ in runs]
    yield "varied: single attribute", [generators.independent(*run, s) for run, s in zip(runs, shapes, strict=True)]


def chi_squared(stream: Stream, level: float = 1e-6) -> Ints:
    """Stay while a test of each attribute's counts passes; else go to the best stored regime, or a new one."""

    def p_value(regime: list[Floats], window: list[Floats]) -> float:
        result = 1.0
        for pair in zip(regime, window, strict=True):
            table = np.array(pair)[:, sum(pair) > 0]
            expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
            result = min(result, chi2.sf(((table - expected) ** 2 / expected).sum(), max(1, table.shape[1] - 1)))
        return result

    regimes: list[list[Floats]] = []
    labels = [0]
    for window in stream.windows:
        counts = [np.bincount(window.codes[:, m], window.counts, len(v)) * 1.0 for m, v in enumerate(window.values)]
        values, label = [p_value(regime, counts) for regime in regimes], labels[-1]
        if not values or values[label] < level:
            label = int(np.argmax([*values, level]))
        if label == len(regimes):
            regimes.append(counts)
        else:
            regimes[label] = [old + new for old, new in zip(regimes[label], counts, strict=True)]
        labels.append(label)
    return np.array(labels[1:])


def k_means(stream: Stream) -> Ints:
    """On the square roots of each window's shares, which suit counts better than the counts do."""
    counts = [
        np.concatenate([np.bincount(window.codes[:, m], window.counts, len(v)) for m, v in enumerate(window.values)])
        for window in stream.windows
    ]
    roots = np.sqrt(counts / np.sum(counts, axis=1, keepdims=True))
    return KMeans(len(set(stream.truth)), n_init=10, random_state=0).fit_predict(roots)


def shifts_of(stream: Stream, options: Options) -> Sequence[Shift]:
    return CompBlast(stream.context, options).update(stream.windows).shifts


def as_decided(stream: Stream, shifts: Sequence[Shift]) -> Ints:
    """Each window's regime, as it was known when the window closed."""
    return regimes_of(stream.windows, (replace(shift, at=stream.windows.starts[shift.window]) for shift in shifts))


def compblast(stream: Stream, options: Options) -> Ints:
    return regimes_of(stream.windows, shifts_of(stream, options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    rows = {}
    for name, group in streams(range(arguments.seed, arguments.seed + arguments.seeds)):
        shifts = [shifts_of(each, Options()) for each in group]
        found = {
            "Default": map(as_decided, group, shifts),
            "Backdated": (regimes_of(each.windows, own) for each, own in zip(group, shifts, strict=True)),
            "Paper's rule": (compblast(each, Options(rule="paper")) for each in group),
            "Chi-squared": map(chi_squared, group),
            "k-means": map(k_means, group),
        }
        truths = [each.truth for each in group]
        rows[name] = {title: spread(list(map(macro_f1, truths, labels)), 2) for title, labels in found.items()}
        rows[name]["Delay"] = f"{np.mean([shift.earlier for own in shifts for shift in own[1:]]):.1f}"
    show("Macro-F1", rows)

    print("\n2,000 unchanging windows: shifts after the first, notable windows")
    for generate in (generators.independent, generators.swinging):
        for events in (20, 100, 1000, 5000):
            stream = generate(arguments.seed, (1,), Shape(events=events, swing=20, length=(2000, 2000)))
            findings = CompBlast(stream.context, Options()).update(stream.windows)
            notable = np.count_nonzero(np.asarray(findings.notable))
            print(f"{generate.__name__:12}{events:6} events{len(findings.shifts) - 1:4}{notable:4}")


if __name__ == "__main__":
    main()
