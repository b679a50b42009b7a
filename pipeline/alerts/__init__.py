"""The one alert policy that all detectors share.

`calibration` turns scores into levels, where 1 is the alert threshold. `episodes` turns levels and sightings into
alerts, each of which is an `episode` while it is open. `warmup` and `mutes` say when none may open, `silence` judges a
key that sends nothing, and `recurrence` links an alert to the last one like it.
"""
