"""Results as the docs have them."""

import numpy as np


def spread(figures, digits=3):
    """The mean, and the standard deviation over seeds."""
    mean = f"{np.mean(figures):.{digits}f}"
    return f"{mean} ± {np.std(figures, ddof=1):.{digits}f}" if len(figures) > 1 and np.ptp(figures) else mean


def show(corner, rows):
    """A Markdown table, from each row's cells by their column."""
    columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    lines = [[corner, *columns], ["---"] * (len(columns) + 1)]
    lines += [[name, *(cells.get(column, "") for column in columns)] for name, cells in rows.items()]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", flush=True)
