"""Forecasts of counts, which the detectors `rate` and `slices` share."""
