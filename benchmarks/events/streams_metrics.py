"""How alerts are judged against known incidents. There is no point adjustment, and backdating earns nothing."""

from collections import Counter


def merged(spans, gap):
    """Spans that lie within `gap` of each other, joined."""
    joined = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + gap:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def tally(alerts, incidents, excused, slack, since, early=0):
    """One key's incidents after `since`, those found, and its false alerts. `alerts` are (raised, end), in seconds.

    An alert is false unless it is raised in a stretch of incidents and excused spans, `early` before one or `slack`
    after it. It finds only the incidents of that stretch that it is open for, so leaving an alert open earns nothing.
    False alerts within `slack` of each other count once.
    """
    incidents = [span for span in merged(incidents, slack) if span[0] >= since]
    stretches = merged([*incidents, *excused], slack)
    found = set()
    false = []
    for raised, ended in alerts:
        if home := next(((start, end) for start, end in stretches if start - early < raised <= end + slack), None):
            inside = [(start, end) for start, end in incidents if home[0] <= start <= home[1]]
            found |= {start for start, end in inside if raised <= end + slack and start - early < max(ended, raised)}
        elif raised > since:
            false.append((raised, raised))
    return Counter(incidents=len(incidents), found=len(found), false=len(merged(false, slack)))


def f1(counts):
    return 2 * counts["found"] / max(counts["incidents"] + counts["found"] + counts["false"], 1)
