"""The one alert policy that all detectors share.

`calibration` turns scores into levels, where 1 is the alert threshold. `episodes` turns levels and sightings into
alerts, each of which is an `episode` while it is open. `limits` gives sightings of fixed limits. `warmup` and
`mutes` say when none may open, and `severity` when one is critical. `silence` and `absence` judge a key that sends
nothing, and `recurrence` links an alert to the last one like it. Each step of an alert is one of `changes`.
"""
