"""Detectors, each behind the protocol in `protocol.py`."""
