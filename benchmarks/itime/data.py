"""Daily and Sports Activities (Altun, Barshan and Tunçel; UCI data set 256), and faults to put in it."""

import numpy as np
from scipy.ndimage import uniform_filter1d

VIEWS = np.arange(45).reshape(5, 9)
"""The torso, the arms and the legs."""


def load(folder):
    """Activity by step by channel: the first half of each, and the second."""
    files = sorted((folder / "dsa" if (folder / "dsa").is_dir() else folder).glob("a[0-9][0-9].csv*"))
    if len(files) < 2:
        raise SystemExit(
            f"{folder} needs dsa/a01.csv.gz and so on: one subject, a file of 45 columns for each activity."
        )
    return np.split(np.stack([np.loadtxt(file, delimiter=",") for file in files]), 2, axis=1)


def _swap(series, own, other, steps, view, random):
    return series[other, steps][:, view]


def _lag(series, own, other, steps, view, random):
    return series[own, (steps + random.integers(100, series.shape[1] - 100)) % series.shape[1]][:, view]


def _freeze(series, own, other, steps, view, random):
    return series[own, steps[0], view]


def _offset(series, own, other, steps, view, random):
    values, channel = series[own, steps][:, view], random.integers(len(view))
    values[:, channel] += random.choice([-2, 2]) * series[:, :, view[channel]].std()
    return values


def _gain(series, own, other, steps, view, random):
    values = series[own, steps][:, view]
    return values.mean(axis=0) + random.choice([0.5, 2]) * (values - values.mean(axis=0))


def _noise(series, own, other, steps, view, random):
    return series[own, steps][:, view] + random.normal(0, series[own][:, view].std(axis=0) / 2, (len(steps), len(view)))


def _smooth(series, own, other, steps, view, random):
    return uniform_filter1d(series[own, steps][:, view], 5, axis=0)


CASES = {
    # Of kinds that the default training puts in.
    "swap, 1 step (the paper's)": (_swap, 1),
    "swap, 10 steps": (_swap, 10),
    "swap, 60 steps": (_swap, 60),
    "same activity at another time, 60 steps": (_lag, 60),
    "one channel off by 2 sd, 60 steps": (_offset, 60),
    # Of kinds that it does not.
    "frozen, 60 steps": (_freeze, 60),
    "swings halved or doubled, 60 steps": (_gain, 60),
    "noise of half a sd, 60 steps": (_noise, 60),
    "smoothed over 5 steps, 60 steps": (_smooth, 60),
}


def spoil(series, case, random, share=0.05):
    """A copy with a fault in one view at a share of the steps, and that view at each step, or -1."""
    (fault, length), (activities, total, _) = CASES[case], series.shape
    spoilt, truth = series.copy(), np.full((activities, total), -1)
    for own in range(activities):
        other = (own + random.integers(1, activities)) % activities
        places = random.choice(total // length - 1, round(share * total / length), replace=False)
        for start in places * length + random.integers(length):
            steps, view = np.arange(start, start + length), random.integers(len(VIEWS))
            spoilt[own, steps[:, None], VIEWS[view]] = fault(series, own, other, steps, VIEWS[view], random)
            truth[own, steps] = view
    return spoilt, truth
