"""What depends on more than one key. The shards each know only their own, so one coordinator does this for a stream.

`summaries` of the keys' windows are compared by `norms`, and `peers` makes alerts of that. `incidents` gathers alerts
by their `subjects`, into a `tally` each. It all goes in order of event time, so a replay gives what a backtest does.
"""
