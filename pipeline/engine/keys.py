"""What an engine knows of every key, whether or not its state is in memory."""

import numpy as np

NO_NUMBER = -1

KEY = np.dtype(
    [
        ("windows", "i8"),
        ("warmup_left", "i8"),
        ("is_warm", "?"),
        ("is_retired", "?"),
        ("is_changed", "?"),  # since the last save
        ("needs_snapshot", "?"),  # the log alone would not give its state again
        # The others are a `LoggedEngine`'s.
        ("is_stored", "?"),
        ("is_in_memory", "?"),
        ("was_evicted", "?"),  # since its snapshot
        ("number", "i4"),  # in its shard, for good
        ("snapshot_windows", "i8"),  # those that it has had since are in the log
        ("regime", "i4"),  # this and the next two are what quiet windows have added to its regime since the last save
        ("uncounted", "i4"),
        ("last_seen", "i8"),
    ],
    align=True,
)
BLANK = np.zeros((), KEY)
BLANK["number"] = NO_NUMBER
