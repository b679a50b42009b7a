"""Held-out perplexity on the flights, beside scikit-learn's online LDA.

python -m benchmarks.compblast.perplexity

Both learn the first half of the year. In the second half, each day's events are split at random: one part sets each
hour's mix of components, and the other is scored. For LDA an hour is a document, and an event's values are its words.
"""

import time

import numpy as np
from sklearn.decomposition import LatentDirichletAllocation
from threadpoolctl import threadpool_limits

from benchmarks.compblast.data import flights
from benchmarks.compblast.port import bits_an_event, events_of
from benchmarks.events.generators import Floats, Ints, cut
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import EventWindows

Model = tuple[list[Floats], float]
"""For each attribute a table of value by component, and the CPU seconds that learning took."""


def compblast(context: Context, windows: EventWindows, components: int) -> Model:
    """The components of the regime that has the most windows."""
    CompBlast(context, Options(components=components)).update(cut(windows, 0, 20))  # compile
    detector, start = CompBlast(context, Options(components=components)), time.process_time()
    detector.update(windows)
    spent = time.process_time() - start
    counts = max(detector.library.regimes, key=lambda regime: regime.windows).components.counts.astype(np.float64)
    tables = [
        np.array([counts[known[value]] if value in known else 0 * counts[0] for value in values]) + 1 / components
        for known, values in zip(detector.vocabulary.known, windows.values, strict=True)
    ]
    return tables, spent


def online_lda(windows: EventWindows, components: int) -> Model:
    offsets, documents = np.cumsum([0, *map(len, windows.values)]), []
    for events in map(events_of, windows):
        for slot in np.unique(events[:, 0]):
            words = events[events[:, 0] == slot, 1:] + offsets[:-1]
            documents.append(np.bincount(words.ravel(), minlength=offsets[-1]))
    model, start = LatentDirichletAllocation(components, learning_method="online", random_state=0), time.process_time()
    model.fit(np.array(documents))
    return np.split(model.components_.T, offsets[1:-1]), time.process_time() - start


def perplexity(tables: list[Floats], days: list[list[Ints]], slots: int) -> float:
    """For each attribute of an event. The same EM finds the mixes for both models."""
    tables, scores = [table / table.sum(axis=0) for table in tables], []
    for seen, held in days:
        odds = np.prod([table[seen[:, m + 1]] for m, table in enumerate(tables)], axis=0)
        mixes = np.ones((slots, odds.shape[1]))
        for _ in range(10):
            shares = mixes[seen[:, 0]] * odds
            mixes = np.full(mixes.shape, 0.5)
            np.add.at(mixes, seen[:, 0], shares / shares.sum(axis=1, keepdims=True))
        scores.append(bits_an_event(held, tables, mixes / mixes.sum(axis=1, keepdims=True)))
    return float(2 ** (np.average(scores, weights=[len(held) for _, held in days]) / len(tables)))


def main() -> None:
    context, windows = flights()
    half, rng = len(windows) // 2, np.random.default_rng(0)
    days = [np.array_split(rng.permutation(events_of(window)), 2) for window in cut(windows, half, len(windows))]
    print(f"{'K':>3}{'CompBlast':>11}{'CPU s':>8}{'online LDA':>12}{'CPU s':>8}")
    for components in (4, 8, 16):
        with threadpool_limits(1):
            ours, spent = compblast(context, cut(windows, 0, half), components)
            theirs, taken = online_lda(cut(windows, 0, half), components)
        print(
            f"{components:3}{perplexity(ours, days, context.slots):11.2f}{spent:8.2f}"
            f"{perplexity(theirs, days, context.slots):12.2f}{taken:8.2f}"
        )


if __name__ == "__main__":
    main()
