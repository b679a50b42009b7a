"""The one alert policy that all detectors share."""
