"""Regime shifts and anomaly alerts for streams of events and sensor readings."""
