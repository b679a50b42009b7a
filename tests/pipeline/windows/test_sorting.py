import numpy as np
import pytest

from regimewatch.pipeline.windows.events import sort_into_runs


@pytest.mark.parametrize("step", [1, 2**26, 2**40])
@pytest.mark.parametrize("length", [0, 1, 256, 1000])
def test_rows_sort_into_runs_as_tuples_do(length, step):
    columns = np.random.default_rng(length).integers(-3, 4, (2, length)) * step
    rows = list(zip(*columns.tolist(), strict=True))
    order, heads = sort_into_runs(list(columns))
    assert order.tolist() == sorted(range(length), key=rows.__getitem__)
    assert heads.tolist() == [sorted(rows).index(row) for row in sorted(set(rows))]
