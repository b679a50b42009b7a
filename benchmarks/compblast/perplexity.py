"""Held-out perplexity on the flights, beside scikit-learn's LDA and plain frequencies.

python -m benchmarks.compblast.perplexity

Every model is fitted to the first half of the year and then held still. In the second half, each day's events are split
at random: one part sets each hour's mix, by the same EM for all, and the other is scored. A model is scored by its own
likelihood of whole events. LDA takes an hour as a document, and either each value or each whole event as a word. Each
model's smoothing is the best of five on June at K = 8, after fitting the months before.

The flights have few kinds of event. The last column adds the plane, so that most kinds are rare, as in the paper.
"""

import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from sklearn.decomposition import LatentDirichletAllocation
from threadpoolctl import threadpool_limits

from benchmarks.compblast.data import FLIGHT_FIELDS, flights
from benchmarks.compblast.port import events_of
from benchmarks.events.generators import cut
from benchmarks.tables import show, spread
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.detectors.compblast.summary import Summary

JUNE, JULY = 151, 181
SEEDS = range(3)
SMOOTHINGS = (0.0001, 0.001, 0.01, 0.1, 1)
"""Events that are added to every value of every component."""


# A model is a function from a smoothing and some events to their chances, as event by draw by component.


def normalised(table, smoothing, size=None):
    """`size` counts the rows that the table leaves out too."""
    return (table + smoothing) / (table.sum(axis=0) + smoothing * (size or len(table)))


def by_value(tables, *, together):
    """An event's values come from one component `together`, or else each draws its own."""

    def chances(smoothing, events):
        each = np.stack([normalised(table, smoothing)[events[:, m + 1]] for m, table in enumerate(tables)], axis=1)
        return each.prod(axis=1, keepdims=True) if together else each

    return chances


def compblast(context, windows, components, seed, **options):
    detector = CompBlast(replace(context, key=str(seed)), Options(components=components, max_values=5000, **options))
    detector.update(windows)
    summary, tables = Summary(detector), []
    for m, values in enumerate(windows.values):
        counts = dict(zip(*summary.matrix(m), strict=True))
        tables.append(np.array([counts.get(value, 0 * counts[None]) for value in values]) * summary.components.totals)
    return by_value(tables, together=True)


def topics(windows, words_of, size, components, seed):
    """Word by topic, in events."""
    hours = [events[events[:, 0] == slot] for events in map(events_of, windows) for slot in np.unique(events[:, 0])]
    words = [words_of(events).ravel() for events in hours]
    places = np.repeat(np.arange(len(words)), list(map(len, words))), np.concatenate(words)
    documents = csr_array((np.ones(len(places[0])), places), (len(words), size))
    totals = documents.sum(axis=0)
    if components == 1:
        return totals[:, None]
    model = LatentDirichletAllocation(components, topic_word_prior=0.001, random_state=seed)
    table = np.zeros((size, components))
    table[totals > 0] = model.fit(documents[:, np.flatnonzero(totals)]).components_.T
    return table


def lda_of_values(context, windows, components, seed):
    offsets = np.cumsum([0, *map(len, windows.values)])
    table = topics(windows, lambda events: events[:, 1:] + offsets[:-1], offsets[-1], components, seed)
    return by_value(np.split(table, offsets[1:-1]), together=False)


def lda_of_events(context, windows, components, seed):
    sizes = list(map(len, windows.values))
    seen = np.unique(np.ravel_multi_index(windows.codes.T, sizes))

    def words_of(events):
        """One more than there are stands for any that was not seen."""
        kinds = np.ravel_multi_index(events[:, 1:].T, sizes)
        return np.where(np.isin(kinds, seen), seen.searchsorted(kinds), len(seen))

    table = topics(windows, words_of, len(seen) + 1, components, seed)
    return lambda smoothing, events: normalised(table, smoothing, np.prod(sizes))[words_of(events)][:, None]


MODELS = {
    "CompBlast": compblast,
    "With the paper's sampler": lambda *given: compblast(*given, sampler="gibbs"),
    "LDA of values": lda_of_values,
    "LDA of whole events": lda_of_events,
    "Frequencies of values": lambda context, windows, _, seed: lda_of_values(context, windows, 1, seed),
    "Frequencies of whole events": lambda context, windows, _, seed: lda_of_events(context, windows, 1, seed),
}


def perplexity(model, smoothing, windows, seed, slots):
    """For each attribute of an event."""
    random = np.random.default_rng(seed)
    days = [np.array_split(random.permutation(events_of(window)), 2) for window in windows]
    seen, held = (np.concatenate(part) for part in zip(*days, strict=True))
    hour, held_hour = (
        np.concatenate([day * slots + events[:, 0] for day, events in enumerate(part)])
        for part in zip(*days, strict=True)
    )
    chances = model(smoothing, seen)
    mixes = np.ones((len(days) * slots, chances.shape[2]))
    for _ in range(10):
        shares = mixes[hour, None] * chances
        shares = (shares / shares.sum(axis=2, keepdims=True)).sum(axis=1)
        mixes = 0.5 + np.column_stack([np.bincount(hour, column, len(mixes)) for column in shares.T])
    mixes /= mixes.sum(axis=1, keepdims=True)
    nats = -np.log((mixes[held_hour, None] * model(smoothing, held)).sum(axis=2)).sum()
    return float(np.exp(nats / held[:, 1:].size))


def figures_of(fields, sizes):
    """For each model and K, its perplexity over the seeds and the CPU-seconds of a fit."""
    context, windows = flights(fields)
    spring, june, first, second = (cut(windows, *span) for span in ((0, JUNE), (JUNE, JULY), (0, JULY), (JULY, 365)))
    for name, fit in MODELS.items():
        trial = fit(context, spring, 8, 0)
        on_june = {each: perplexity(trial, each, june, 0, context.slots) for each in SMOOTHINGS}
        smoothing = min(on_june, key=on_june.get)
        for components in sizes:
            figures = []
            for seed in SEEDS:
                began = time.process_time()
                model = fit(context, first, components, seed)
                seconds = time.process_time() - began  # the last is shown, since the first may compile
                figures.append(perplexity(model, smoothing, second, seed, context.slots))
            yield name, components, spread(figures, 2), seconds


def main():
    rows = defaultdict(dict)
    for name, components, figure, seconds in figures_of(FLIGHT_FIELDS, (4, 8, 16)):
        rows[name][f"K = {components}"] = figure
        if components == 16:
            rows[name]["CPU-seconds"] = f"{seconds:.2f}"
    for name, _, figure, _ in figures_of((*FLIGHT_FIELDS, "plane"), (16,)):
        rows[name]["K = 16, with planes"] = figure
    show("Perplexity", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
